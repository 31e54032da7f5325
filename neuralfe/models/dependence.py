"""Which coordinates act on which, and an order in which each depends on few before it."""

import heapq
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from neuralfe.systems.calculus import value_and_gradient
from neuralfe.systems.curvature import hessians_at, refined_axes, shared_axes, shared_metric
from neuralfe.systems.graph import LARGE, find_graph, thermal_widths

_FEWEST_POINTS, _MOST_POINTS = 6, 32
_NEGLIGIBLE, _CLEAR = 0.005, 0.02
_FEWEST_TURNED, _MOST_TURNED = 6, 1024  # Coordinates. A network can take all of fewer as its inputs.
_TURNING = 4e-8  # The seconds of a job, over the cube of its size, of which the search for axes takes a fifth.
_SPARSE = 8  # Couplings for each coordinate, at which no better axes are sought.
_ALL_TIED = 13  # Coordinates, of which each can have all the others as its parents.
_FORCES = 8  # For each sample, to find the graph.
_STEP = 1.5  # In units of one over the usual force: long enough to cross a kink, at which alone |x − y| couples.
_TRIALS, _TIED = 128, 0.04  # Of a graph; and the fraction of them that it may fail.


class Couplings(NamedTuple):
    strength: sparse.csr_array  # From 0 to 1, (size, size).
    complete: bool  # Whether the force on a coordinate depends on its neighbours alone, from one mode to another too.


def couplings(energy: Callable[[Tensor], Tensor], y: Tensor, values: Tensor) -> Couplings:
    """About |Hᵢⱼ|/√|HᵢᵢHⱼⱼ|, by differences of the force at some of the samples `y`.

    A wall ties coordinates that no force does. Where one is met, few coordinates all count as coupled; of more, those
    whose `values` have a clear partial correlation.
    """
    (count, size), y = y.shape, y[:: len(y) // _TRIALS + 1]
    usual = value_and_gradient(energy, y, through=False)[1].nan_to_num(0.0, 0.0, 0.0)
    widths = thermal_widths(y, usual)
    graph = find_graph(energy, y, widths, _FORCES * count)
    fewest = _FEWEST_POINTS if graph.price < 8 * LARGE else 2
    points = torch.arange(min(max(2 * count // graph.price, fewest), _MOST_POINTS), device=y.device)
    steps = (_STEP * (1 - 2 * (points % 2)))[:, None].to(y).expand(-1, size)
    squares, walls = y.new_zeros(len(graph.rows), dtype=torch.float64), False
    # A hub is held by all its children, so it must move √children widths for one of them to feel it.
    reach = torch.bincount(graph.rows).sqrt().where(graph.hubs & ~graph.hubs.all(), 1.0).to(widths)
    for entries, wall in graph.hessians(energy, y[points * len(y) // len(points)], widths * reach, steps):
        squares, walls = squares + (entries / 2).square().clamp(max=1.0), walls or wall
    strength = graph.matrix(squares / len(points)).sqrt()

    # Each trial keeps one coordinate and its neighbours, and takes all the others from another sample.
    rows = np.arange(len(y))
    kept = rows * max(size // len(y), 1) % size
    near = torch.as_tensor(strength[kept].toarray() > _NEGLIGIBLE, device=y.device)
    near[rows, kept] = True
    value, gradient = value_and_gradient(energy, torch.where(near, y, y.flip(0)), through=False)
    changes = ((gradient - usual) * widths)[rows, kept].nan_to_num(0.0, 0.0, 0.0).abs() * value.isfinite()
    complete, walls = bool((changes > 0.3).double().mean() <= _TIED), walls or not value.isfinite().all()
    if walls and size <= _ALL_TIED:
        strength, complete = sparse.csr_array(strength.toarray().clip(_CLEAR)), True
    elif walls and size < count / 8:
        correlation = torch.corrcoef(values.double().T).nan_to_num()
        precision = torch.linalg.inv(correlation + 1e-6 * torch.eye(size).to(correlation))
        partial = (precision / precision.diagonal().outer(precision.diagonal()).sqrt()).abs().cpu().numpy()
        found = strength.toarray()
        strength = sparse.csr_array(np.where((found < _NEGLIGIBLE) & (partial > 0.1 + 5 / count**0.5), partial, found))
    strength = strength - sparse.diags_array(strength.diagonal())
    return Couplings(strength.multiply(strength > _NEGLIGIBLE).minimum(1.0).tocsr(), complete)


def alike(energy: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """A label for each coordinate. Those that share one feel the same forces when all coordinates have one value.

    So do the sites of a uniform lattice, however they are ordered. It is only a sign of a symmetry, and no proof.
    """
    levels = y[:8].flatten().quantile(y.new_tensor([0.13, 0.41, 0.87]))
    forces = value_and_gradient(energy, levels[:, None].repeat(1, y.shape[1]), through=False)[1].double()
    sizes = forces.abs().median(1, keepdim=True).values
    if not (forces.isfinite().all() and sizes.any()):
        return torch.arange(y.shape[1], device=y.device)
    return (forces / sizes.max() * 1e4).round().unique(dim=1, return_inverse=True)[1]


def sparser_axes(
    energy: Callable[[Tensor], Tensor], y: Tensor, found: Couplings, seconds: float
) -> tuple[Tensor, Couplings] | None:
    """A matrix A of determinant ±1, if the components of Ay have far fewer couplings than y's; and those couplings.

    It is not sought if that would take much of the `seconds` that the job has left.
    """
    size, edges = y.shape[1], (found.strength > _CLEAR).sum()
    if not (_FEWEST_TURNED <= size <= _MOST_TURNED and edges > size * size / 3 and _TURNING * size**3 < seconds):
        return None
    spread = y.double().std(0).clamp(min=1e-30)

    def gradient(at: Tensor) -> Tensor:
        return value_and_gradient(energy, (at * spread).to(y), through=False)[1] * spread

    hessians = hessians_at(gradient, y[:: len(y) // _FEWEST_POINTS + 1] / spread)
    axes = _best_axes(hessians).double() / spread
    axes = axes / (y.double() @ axes.T).std(0)[:, None]
    axes = axes / (torch.linalg.slogdet(axes)[1] / size).exp()
    inverse, failure = torch.linalg.inv_ex(axes)
    if failure or not inverse.isfinite().all():
        return None
    fewer = couplings_along(axes, energy, y)
    return (axes, fewer) if (fewer.strength > _CLEAR).sum() < edges / 2 else None


def couplings_along(axes: Tensor, energy: Callable[[Tensor], Tensor], y: Tensor) -> Couplings:
    """Of the components of `axes`·y."""
    turned, inverse = y.double() @ axes.T, torch.linalg.inv(axes)
    return couplings(lambda at: energy((at @ inverse.T).to(y)), turned, turned)


def _best_axes(hessians: Tensor) -> Tensor:
    size = hessians.shape[-1]
    hessians = hessians.float() if size > LARGE else hessians
    axes = shared_axes(hessians, hessians.mean(0))
    if (edges := _edges(hessians, axes)) > size * (_SPARSE if size > LARGE else 1):
        other = shared_axes(hessians, shared_metric(hessians))
        axes, edges = min((axes, edges), (other, _edges(hessians, other)), key=lambda option: option[1])
    if not (size > LARGE and size < edges < size * size / 6):
        return axes
    refined = refined_axes(hessians, axes)
    return refined if _edges(hessians, refined) < edges else axes


def _edges(hessians: Tensor, axes: Tensor) -> int:
    """The clear couplings between the components of `axes`·y."""
    inverse = torch.linalg.inv_ex(axes)[0]
    sizes = (inverse.T @ hessians @ inverse).abs().mean(0)
    return int((~(sizes < _CLEAR * sizes.diagonal().outer(sizes.diagonal()).sqrt())).sum())


class Ordering(NamedTuple):
    order: list[int]
    parents: list[list[int]]  # Of each coordinate in that order, strongest first.
    most: int  # The most parents that any would need.


def elimination(strength: sparse.csr_array, most: int, preferred: Sequence[int], inwards: bool = False) -> Ordering:
    """An order of the coordinates, in which each keeps at most so many parents.

    Integrating a coordinate out ties its neighbours together. Taking the one with the fewest first (minimum degree),
    and drawing in the opposite order, leaves a chain, a ladder or a hierarchy with its exact, small sets of parents.
    Of equals, a hub goes last. One beside those just taken goes first, so that a chain is drawn in one direction; then
    the `preferred`. With `inwards` it goes last, so that a tree is drawn from its middle.
    """
    ties = [_strongest(strength, row, 8 * most) for row in range(strength.shape[0])]
    for row, own in enumerate(ties):
        for other, value in own.items():
            ties[other][row] = value
    ranks = np.argsort(preferred).tolist()
    hubs = [len(own) > LARGE for own in ties]
    keys: list[tuple[int, ...]] = [(len(own), hubs[row], 0, ranks[row], row) for row, own in enumerate(ties)]
    waiting, order, parents, needed = sorted(keys), list[int](), list[list[int]](), 0
    while waiting:
        key = heapq.heappop(waiting)
        if key is not keys[last := key[-1]]:
            continue
        near = ties[last]
        kept = sorted(near, key=lambda other: -near[other])[:most]
        for index, one in enumerate(kept):
            for other in kept[:index]:
                ties[one][other] = ties[other][one] = min(ties[one].get(other, 0.0) + near[one] * near[other], 1.0)
        order.append(last)
        parents.append(kept)
        needed = max(needed, len(near))
        for other in near:
            del ties[other][last]
            keys[other] = len(ties[other]), hubs[other], len(order) * (1 if inwards else -1), ranks[other], other
            heapq.heappush(waiting, keys[other])
    return Ordering(order[::-1], parents[::-1], needed)


def _strongest(strength: sparse.csr_array, row: int, count: int) -> dict[int, float]:
    own = slice(strength.indptr[row], strength.indptr[row + 1])
    kept = np.argsort(-strength.data[own], kind="stable")[:count]
    return dict(zip(strength.indices[own][kept].tolist(), strength.data[own][kept].tolist(), strict=True))
