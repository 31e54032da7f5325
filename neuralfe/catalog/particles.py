"""Two periodic fluids, in Lennard-Jones units. Their reference values come from scripts/particle_references.py."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from neuralfe.systems.alchemical import System
from neuralfe.systems.coordinate import CoordinateSystem

_CLOSEST = 0.01  # Squared distances are held above this, where the energy is 4e12, so that float32 cannot overflow.
# Collisions limit an Euler step to about 1e-4, so the physical process is short.
_COMMON: dict[str, Any] = {"between": (0.0, 1.0), "duration": 0.2, "symmetries": "translation"}


def dimer(count: int = 16) -> CoordinateSystem:
    """A dimer among repulsive (WCA) discs at density 0.7 and kT = 1, from its compact bond (ξ = 0) to its long one.

    The bond's energy is 2[1 − ((r − r₁ − w)/w)²]², and ξ = (r − r₁)/2w. `count` includes the dimer's two particles,
    and leaves the bond as it is.
    """
    side, width = math.sqrt(count / 0.7), 0.35
    compact = (math.sqrt(16 / 0.7) - 4 * width) / 4
    unbonded = torch.triu_indices(count, count, 1)[:, 1:]

    def coordinate(y: Tensor) -> Tensor:
        bond = _nearest_image((y[:, 1] - y[:, 0]) / side)
        return (side * bond.square().sum(-1).sqrt() - compact) / (2 * width)

    def energy(y: Tensor) -> Tensor:
        repulsion = _lennard_jones(_pair_squares(_in_box(y, side), unbonded) * side**2, 2 ** (1 / 6))
        return repulsion + 2 * (1 - (2 * coordinate(y) - 1).square()).square()

    start = _lattice(count, [(0.0, 0.0)]) * side
    start[1, 1] = compact
    species = ["dimer"] * 2 + ["solvent"] * (count - 2)
    return CoordinateSystem(energy, coordinate, beta=1.0, start=start, box=side, species=species, **_COMMON)


def insertion(count: int = 32) -> System:
    """One more particle appears in a Lennard-Jones fluid of `count`, at density 0.6 and kT = 1.5.

    Its pairs have the soft core 4λ(1/s² − 1/s), with s = r⁶ + (1 − λ)/2. Every pair is cut off at half the box and
    shifted to zero there. ΔF is the excess chemical potential.
    """
    side = (count / 0.6) ** (1 / 3)
    solvent_pairs = torch.triu_indices(count, count, 1) + 1

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        y = _in_box(x, side)
        solute = _nearest_image(y[:, 1:] - y[:, :1]).square().sum(0)
        solvent = _lennard_jones(_pair_squares(y, solvent_pairs) * side**2, side / 2)
        return solvent + lam * _lennard_jones(solute * side**2, side / 2, softness=(1 - lam) / 2)

    sites = _lattice(count, [(0.0, 0.0, 0.0), (0.0, 0.5, 0.5), (0.5, 0.0, 0.5), (0.5, 0.5, 0.0)])
    start = torch.cat([sites[1:2] * torch.tensor([0.0, 0.0, 1.0]), sites]) * side
    species = ["solute"] + ["solvent"] * count
    return System(energy, beta=1 / 1.5, start=start, box=side, species=species, **_COMMON)


def _in_box(x: Tensor, side: float) -> Tensor:
    """(d, particles, paths), in units of the box. With paths last, picking pairs copies whole rows: 3 times faster."""
    return (x / side).permute(2, 1, 0).contiguous()


def _nearest_image(gap: Tensor) -> Tensor:
    return gap - gap.detach().round()


def _pair_squares(y: Tensor, pairs: Tensor) -> Tensor:
    first, second = pairs.to(y.device)
    return _nearest_image(y.index_select(1, first) - y.index_select(1, second)).square().sum(0)


def _lennard_jones(squares: Tensor, cutoff: float, softness: Tensor | None = None) -> Tensor:
    """Summed over the pairs of `squares`, (pairs, paths)."""
    sixth = torch.nn.functional.hardtanh(squares, _CLOSEST, cutoff**2) ** 3  # A clamp with a cheaper derivative.
    inverse = (sixth if softness is None else sixth + softness).reciprocal()
    at_cutoff = 1 / (cutoff**6 if softness is None else cutoff**6 + softness)
    return 4 * ((inverse * (inverse - 1)).sum(0) - len(squares) * at_cutoff * (at_cutoff - 1))


def _lattice(count: int, cell: list[tuple[float, ...]]) -> Tensor:
    """The first `count` sites of the smallest lattice in the unit box that has as many."""
    dim = len(cell[0])
    cells = math.ceil((count / len(cell)) ** (1 / dim) - 1e-9)
    corners = torch.tensor(list(itertools.product(range(cells), repeat=dim)))
    return ((corners[:, None] + torch.tensor(cell)) / cells).reshape(-1, dim)[:count]
