"""Whether a liquid is one: disordered, homogeneous, and free to change neighbours."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import factorial, lpmv

from neuralfe.result import Array
from neuralfe.windows.surrogate.kernel import Cell

_SHELL = 1.3  # The first shell's radius, over the distance to the nearest neighbour.
_ORDERED, _BY_CHANCE = 0.12, 2.5  # Q₆ is 0.3 to 0.5 in warm crystals, and about 1/√bonds in a liquid.
_SEPARATED = 5.0  # S(k) of the longest waves, over that of waves 2 to 3 times as short. A liquid has 1 or less.
_FEWEST = 8  # Atoms of a species, for its own S(k).


def nearest(cell: Cell, x: Array) -> tuple[Any, Array]:
    """Each atom's nearest neighbour, and its distance. An atom with none nearby has itself."""
    reach = 2 * cell.length
    atoms, _, distance = cell.neighbours(x, reach)
    both, distance = np.concatenate([atoms, atoms[:, ::-1]]), np.tile(distance, 2)
    order = np.argsort(distance, kind="stable")
    found, first = np.unique(both[order, 0], return_index=True)
    others, distances = np.arange(len(x)), np.full(len(x), reach)
    others[found], distances[found] = both[order[first], 1], distance[order[first]]
    return others, distances


def crystalline(cell: Cell, x: Array) -> str | None:
    """By the cell's bond order Q₆ (Steinhardt, Nelson and Ronchetti, Phys. Rev. B 28, 784, 1983)."""
    _, gap, distance = cell.neighbours(x, _SHELL * float(np.median(nearest(cell, x)[1])))
    if not len(gap):
        return None
    m = np.arange(7)[:, None]
    waves = lpmv(m, 6, (gap[:, 2] / distance).clip(-1, 1)) * np.exp(1j * m * np.arctan2(gap[:, 1], gap[:, 0]))
    squares = np.abs(waves.mean(1, keepdims=True)) ** 2 * factorial(6 - m) / factorial(6 + m)
    order = math.sqrt(2 * squares.sum() - squares[0, 0])
    if order < _ORDERED + _BY_CHANCE / math.sqrt(len(gap)):
        return None
    return f"a crystal, with the bond order Q₆ = {order:.2f}"


def separated(cell: Cell, snapshots: Sequence[Array]) -> str | None:
    """By the structure factor of all atoms, and of each species: an interface gives the longest waves a peak."""
    reciprocal = 2 * math.pi * np.linalg.inv(cell.edges).T
    least = float(np.linalg.norm(reciprocal, axis=1).min())
    extents = (3 * least * np.linalg.norm(cell.edges, axis=1) / (2 * math.pi)).astype(int) + 1
    waves = np.array([n for n in itertools.product(*(range(-e, e + 1) for e in extents)) if n > (0, 0, 0)]) @ reciprocal
    sizes = np.linalg.norm(waves, axis=1)
    sizes /= sizes.min()
    waves, sizes = waves[sizes < 3.01], sizes[sizes < 3.01]
    groups = [np.ones(len(cell.kinds), bool)]
    groups += [own for kind in np.unique(cell.kinds) if _FEWEST <= (own := cell.kinds == kind).sum() < len(own)]
    factor = np.mean([np.abs(np.stack(groups) @ np.exp(1j * x @ waves.T)) ** 2 for x in snapshots], axis=0)
    ratios = factor[:, sizes < 1.1].mean(1) / factor[:, sizes > 1.99].mean(1)
    if ratios.max() < _SEPARATED:
        return None
    what = "liquid beside vapour" if ratios[0] >= _SEPARATED else "two liquids that have separated"
    return f"{what}, with a structure factor that is {ratios.max():.0f} times as high on the longest waves"


def bound_fraction(cell: Cell, snapshots: Sequence[Array]) -> float:
    """The fraction of atoms whose first nearest neighbour stays near in all snapshots, as in a glass or a molecule."""
    others, first = nearest(cell, snapshots[0])
    fractions = np.stack([x[others] - x for x in snapshots]) @ np.linalg.inv(cell.edges)
    farthest = np.linalg.norm((fractions - fractions.round()) @ cell.edges, axis=-1).max(0)
    return float(np.mean((others != np.arange(len(others))) & (farthest < _SHELL * first.clip(np.median(first)))))
