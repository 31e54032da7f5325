"""Which coordinates act on which, and an order in which each depends on few before it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralfe.result import Array
from neuralfe.systems.calculus import value_and_gradient
from neuralfe.systems.curvature import hessians_at, shared_axes, shared_metric

_FEWEST_POINTS, _MOST_POINTS = 6, 32
_NEGLIGIBLE, _CLEAR = 0.005, 0.02
_FEWEST_TURNED, _MOST_TURNED = 6, 256  # Coordinates. A network can take all of fewer as its inputs.
_ALL_TIED = 13  # Coordinates, of which each can have all the others as its parents.
_NUMBERS = 2**18  # In one batch of differences.
_STEP = 1.5  # In units of one over the usual force: long enough to cross a kink, at which alone |x − y| couples.
_TRIALS, _TIED = 128, 0.04  # Of a graph; and the fraction of them that it may fail.


class Couplings(NamedTuple):
    strength: Array  # From 0 to 1, (size, size).
    complete: bool  # Whether the force on a coordinate depends on its neighbours alone, from one mode to another too.


def couplings(energy: Callable[[Tensor], Tensor], y: Tensor, values: Tensor) -> Couplings:
    """About |Hᵢⱼ|/√|HᵢᵢHⱼⱼ|, by differences of the force at some of the samples `y`.

    A wall ties coordinates that no force does. Where one is met, few coordinates all count as coupled; of more, those
    whose `values` have a clear partial correlation.
    """
    (count, size), axes = y.shape, torch.arange(y.shape[1], device=y.device)
    points = min(max(2 * count // size, _FEWEST_POINTS), _MOST_POINTS)
    y = y[:: count // _TRIALS + 1]
    usual = value_and_gradient(energy, y, through=False)[1].nan_to_num(0.0, 0.0, 0.0)
    widths, walls = torch.minimum(1 / usual.abs().median(0).values, y.std(0)), False

    def changes(moved: Tensor, rows: Tensor) -> Tensor:
        """Of the force, over its usual size, from the samples `rows` to `moved`."""
        nonlocal walls
        value, gradient = value_and_gradient(energy, moved, through=False)
        walls |= not value.isfinite().all()
        return ((gradient - usual[rows]) * widths * value.isfinite()[:, None]).nan_to_num(0.0, 0.0, 0.0).double().abs()

    squares = y.new_zeros(size, size, dtype=torch.float64)
    for trials in torch.arange(points * size, device=y.device).split(max(_NUMBERS // size, 1)):
        rows, moved = trials // size * len(y) // points, trials % size
        steps = (moved[:, None] == axes) * widths * _STEP * (1 - 2 * (trials // size % 2))[:, None]
        squares.index_add_(0, moved, (changes(y[rows] + steps, rows) / (2 * _STEP)).clamp(max=1.0).square())
    strength = ((squares + squares.T) / (2 * points)).sqrt()

    # Each trial keeps one coordinate and its neighbours, and takes all the others from another sample.
    rows = torch.arange(len(y), device=y.device)
    near = (strength > _NEGLIGIBLE).fill_diagonal_(True)[rows % size]
    complete = (changes(torch.where(near, y, y.flip(0)), rows)[rows, rows % size] > 0.3).double().mean() <= _TIED
    if walls and size <= _ALL_TIED:
        strength, complete = strength.clamp(min=_CLEAR), torch.tensor(True)
    elif walls and size < count / 8:
        correlation = torch.corrcoef(values.double().T).nan_to_num()
        precision = torch.linalg.inv(correlation + 1e-6 * torch.eye(size).to(correlation))
        partial = (precision / precision.diagonal().outer(precision.diagonal()).sqrt()).abs()
        strength = torch.where((strength < _NEGLIGIBLE) & (partial > 0.1 + 5 / math.sqrt(count)), partial, strength)
    return Couplings(strength.clamp(max=1.0).fill_diagonal_(0.0).cpu().numpy(), bool(complete))


def sparser_axes(energy: Callable[[Tensor], Tensor], y: Tensor, found: Couplings) -> tuple[Tensor, Couplings] | None:
    """A matrix A of determinant ±1, if the components of Ay have far fewer couplings than y's; and those couplings."""
    size, edges = y.shape[1], (found.strength > _CLEAR).sum()
    if not (_FEWEST_TURNED <= size <= _MOST_TURNED and edges > size * size / 3):
        return None
    spread = y.double().std(0).clamp(min=1e-30)

    def gradient(at: Tensor) -> Tensor:
        return value_and_gradient(energy, (at * spread).to(y), through=False)[1] * spread

    hessians = hessians_at(gradient, y[:: len(y) // _FEWEST_POINTS + 1] / spread)
    options = [shared_axes(hessians, metric) for metric in (hessians.mean(0), shared_metric(hessians))]
    axes = min(options, key=lambda axes: _edges(hessians, axes)) / spread
    axes = axes / (y.double() @ axes.T).std(0)[:, None]
    axes = axes / (torch.linalg.slogdet(axes)[1] / size).exp()
    inverse, failure = torch.linalg.inv_ex(axes)
    if failure or not inverse.isfinite().all():
        return None
    turned = y.double() @ axes.T
    fewer = couplings(lambda at: energy((at @ inverse.T).to(y)), turned, turned)
    return (axes, fewer) if (fewer.strength > _CLEAR).sum() < edges / 2 else None


def _edges(hessians: Tensor, axes: Tensor) -> int:
    """The clear couplings between the components of `axes`·y."""
    inverse = torch.linalg.inv_ex(axes)[0]
    sizes = (inverse.T @ hessians @ inverse).abs().mean(0)
    return int((~(sizes < _CLEAR * sizes.diagonal().outer(sizes.diagonal()).sqrt())).sum())


def elimination(strength: Array, most: int) -> tuple[list[int], list[list[int]], bool]:
    """An order of the coordinates, each one's parents, strongest first, and whether any had more than `most`.

    Integrating a coordinate out ties its neighbours together. Taking the one with the fewest first (minimum degree),
    and drawing in the opposite order, leaves a chain, a ladder or a hierarchy with its exact, small sets of parents.
    """
    strength = np.where(strength > _NEGLIGIBLE, strength, 0.0)
    degrees = (strength > 0).sum(1).astype(float)
    order, parents, truncated = [], [], False
    for _ in range(len(strength)):
        last = len(degrees) - 1 - int(degrees[::-1].argmin())
        near = np.flatnonzero(strength[last])
        kept = near[np.argsort(-strength[last, near], kind="stable")][:most]
        block = np.ix_(kept, kept)
        ties = np.maximum(np.outer(strength[last, kept], strength[last, kept]), _NEGLIGIBLE)
        strength[block] = np.minimum(strength[block] + ties * (1 - np.eye(len(kept))), 1.0)
        strength[near, last] = 0.0
        degrees[near], degrees[last] = (strength[near] > 0).sum(1), math.inf
        order.append(last)
        parents.append(kept.tolist())
        truncated |= len(near) > most
    return order[::-1], parents[::-1], truncated
