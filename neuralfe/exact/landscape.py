"""A system's functions on NumPy points, at a fraction of its duration."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.exact.grid import Grid
from neuralfe.result import Array
from neuralfe.systems.alchemical import System

DEPTH = 30.0  # In kT above the minimum: where an equilibrium ends.
_CEILING = 1e4  # Above this many kT energies grow logarithmically, so that a hard core leaves digits for the rest.


class Landscape:
    """Evaluates in float64, unless the user's functions work only in the system's own dtype."""

    def __init__(self, system: System) -> None:
        if not isinstance(system, System):
            raise InputError(
                f"The PDE is solved for a System; this is a {type(system).__name__}. Where a level set has one or two "
                "dimensions, write the motion along it as a System."
            )
        if system.bounds is not None:
            raise InputError("bounds would replace the coordinates of the PDE. Make the energy +inf outside instead.")
        if system.dim > 2:
            raise InputError(
                f"The PDE is solved on a grid in one or two dimensions; this system has {system.dim}. Learn the "
                "control instead, with train(system, kind='physical')."
            )
        self.system = system
        self.dtype = torch.float64
        self._lam = lru_cache(maxsize=1024)(self._schedule)
        x = system.examples[:1].double().cpu().numpy()
        try:
            self.reduced(x, 0.0), self.sigma(x, 0.0), self.flux(x, 0.0)
        except (RuntimeError, TypeError):
            self.dtype = system.dtype
        self.rounding = torch.finfo(self._call(system.energy, x, 0.0).dtype).eps

    def reduced(self, x: Array, fraction: float) -> Array:
        """βV, (points,)."""
        return self.system.beta * self._call(self.system.energy, x, fraction).double().numpy()

    def sigma(self, x: Array, fraction: float) -> Array:
        """σ, (points, dim, k), or (1, dim, dim) for the identity."""
        if self.system.sigma is None:
            return np.eye(self.system.dim)[None]
        return self._call(self.system.sigma, x, fraction).double().numpy()

    def flux(self, x: Array, fraction: float) -> Array | None:
        """J, (points, dim)."""
        if self.system.flux is None:
            return None
        return self._call(self.system.flux, x, fraction).double().numpy().reshape(x.shape)

    def heights(self, grid: Grid, fraction: float) -> tuple[Array, float]:
        """βV above its minimum on the grid, (points,), and that minimum. A wall becomes a step that nothing climbs."""
        energy = self.reduced(grid.points, fraction)
        closed = ~np.isfinite(energy)
        if closed.all():
            raise InputError("The energy is nowhere finite on the grid. Give a `domain` that holds the equilibrium.")
        least = float(energy[~closed].min())
        heights = energy - least
        if closed.any():
            table = closed.reshape(grid.shape)
            nearest = ndimage.distance_transform_edt(table, return_distances=False, return_indices=True)
            heights = heights.reshape(grid.shape)[tuple(nearest)].ravel()
            if (undefined := closed & ~np.isposinf(energy) & (heights < 2)).any():
                raise InputError(
                    f"The energy is NaN or −∞ at x = {grid.points[undefined][0].tolist()}, beside likely "
                    "configurations. Return +inf where x is not allowed."
                )
            heights = heights + 2 * DEPTH * closed
        return np.minimum(heights, _CEILING) + _CEILING * np.log(np.maximum(heights / _CEILING, 1)), least

    def check_walls_stand_still(self, grid: Grid) -> None:
        fractions = np.linspace(0, 1, 17)
        closed = np.any([np.isposinf(self.reduced(grid.points, fraction)) for fraction in fractions], 0)
        if closed.any() and any((self.heights(grid, fraction)[0][closed] < DEPTH).any() for fraction in fractions):
            raise InputError(
                "A wall where the energy is +inf moves with λ. It does infinite work on a path that it meets, and the "
                "PDE does not describe that. Make the wall steep but finite."
            )

    def _schedule(self, fraction: float) -> Tensor:
        return self.system.schedule(torch.tensor([fraction * self.system.duration], dtype=torch.float64))[0]

    @torch.no_grad()
    def _call(self, function: Callable[[Tensor, Tensor], Tensor], x: Array, fraction: float) -> Tensor:
        system, lam = self.system, self._lam(fraction)
        positions = torch.as_tensor(x).to(system.examples.device, self.dtype)
        return function(system.unflatten(positions), lam.to(positions)).detach().cpu()
