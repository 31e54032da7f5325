"""The two crystals of Wirnsberger and others, "Normalizing flows for atomic solids" (2022), in units of σ and ε."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralfe.catalog.particles import _in_box, _lennard_jones, _pair_squares

_FCC = [(0.0, 0.0, 0.0), (0.0, 0.5, 0.5), (0.5, 0.0, 0.5), (0.5, 0.5, 0.0)]
_WATER_SIGMA, _WATER_EPSILON = 2.3925, 6.189 * 4.184 / 8.31446261815324e-3  # Å, and K.


@dataclass(frozen=True)
class Solid:
    """`energy` takes (paths, atoms, 3). `published` is βF/N with the thermal wavelength set to σ, where it is known."""

    energy: Callable[[Tensor], Tensor]
    sites: Tensor
    side: float
    beta: float
    published: float | None


def cubic_ice(cells: int = 2) -> Solid:
    """8·cells³ particles of Molinero and Moore's monatomic water, at 200 K and 0.033567 Å⁻³."""
    side = (8 * cells**3 / 0.033567) ** (1 / 3) / _WATER_SIGMA
    sites = side * _sites(cells, _FCC + [(a + 0.25, b + 0.25, c + 0.25) for a, b, c in _FCC])
    published = {2: -25.16306, 3: -25.08234}.get(cells)
    return Solid(lambda x: _monatomic_water(x, side), sites, side, _WATER_EPSILON / 200, published)


def lennard_jones(cells: int = 4, kt: float = 2.0) -> Solid:
    """4·cells³ particles on an fcc lattice at density 1.28, cut and shifted at 2.7, or within a smaller box."""
    sites = _sites(cells, _FCC)
    side = (len(sites) / 1.28) ** (1 / 3)
    pairs = torch.triu_indices(len(sites), len(sites), 1)

    def energy(x: Tensor) -> Tensor:
        return _lennard_jones(_pair_squares(_in_box(x, side), pairs) * side**2, min(2.7, 0.47 * side))

    return Solid(energy, side * sites, side, 1 / kt, {4: 3.10798, 5: 3.12262}.get(cells) if kt == 2 else None)


def _sites(cells: int, basis: list[tuple[float, float, float]]) -> Tensor:
    corners = torch.tensor(list(itertools.product(range(cells), repeat=3)), dtype=torch.float64)
    return ((corners[:, None] + torch.tensor(basis)) / cells).reshape(-1, 3)


def _monatomic_water(x: Tensor, side: float) -> Tensor:
    """Stillinger and Weber's form, with λ = 23.15. Each atom's sum over angles comes from moments of its bonds."""
    paths, count, _ = x.shape
    cutoff, tetrahedral = 1.8, math.cos(math.radians(109.47))
    with torch.no_grad():
        y = (x / side).float().permute(2, 0, 1).contiguous()
        squares = sum((gap - gap.round()).square_() for gap in (axis[:, None] - axis[..., None] for axis in y))
        near = (squares < (0.99 * cutoff / side) ** 2) & ~torch.eye(count, dtype=torch.bool, device=x.device)
        path, first, second = near.nonzero().T  # In the last hundredth of the cutoff, all terms are below 1e-23.
    atom, flat = path * count + first, x.reshape(-1, 3).T
    gap = flat.index_select(1, path * count + second) - flat.index_select(1, atom)
    gap = gap - side * (gap.detach() / side).round()
    r = gap.square().sum(0).sqrt()
    unit, g = gap / r, torch.exp(1.2 / (r - cutoff))
    pair = 7.049556277 / 2 * (0.6022245584 / r**4 - 1) * torch.exp(1 / (r - cutoff))
    own = pair - 23.15 / 2 * ((1 - tetrahedral) * g).square()
    terms = torch.cat([own[None], g[None], g * unit, (g * unit[:, None] * unit).reshape(9, -1)])
    sums = x.new_zeros(14, paths * count).index_add(1, atom, terms)
    angles = (tetrahedral * sums[1]) ** 2 - 2 * tetrahedral * sums[2:5].square().sum(0) + sums[5:].square().sum(0)
    return (sums[0] + 23.15 / 2 * angles).reshape(paths, count).sum(-1)
