"""The backward equation for a moment of the paper's weight, on grids that are refined until they agree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import csc_array

from neuralfe.errors import InputError
from neuralfe.exact.grid import Grid
from neuralfe.exact.jumps import Links
from neuralfe.exact.landscape import Landscape
from neuralfe.result import Array

Control = Callable[[Array, float], Array]  # u at points (count, dim) and a fraction of the duration: (count, k).

FIRST_CELLS = {1: 256, 2: 32}
INSTANT = 1e-6  # Of the duration. A protocol may jump at either end, and has done so this far from it.
_MOST_CELLS = {1: 16384, 2: 256}
_MOST_EVALUATIONS = 100_000
_MOST_WITH_CONTROL = 6_000  # A control that a grid resolves takes a few hundred.


@dataclass(frozen=True, eq=False)
class Table:
    """ln m on a grid, (times, points), at `fractions` of the duration that rise from 0 to 1."""

    grid: Grid
    fractions: Array
    values: Array

    def thinned(self, count: int) -> "Table":
        stride = max(len(self.fractions) // count, 1)
        return Table(self.grid, self.fractions[::stride], self.values[::stride])

    def on(self, grid: Grid) -> Array:
        return np.stack([self.grid.interpolate(row, grid.points) for row in self.values])

    def extrapolated(self, coarse: "Table") -> "Table":
        """Cancels the error of second order, against a table of half as many cells (Richardson)."""
        correction = Table(coarse.grid, self.fractions, (self.on(coarse.grid) - coarse.values) / 3)
        return Table(self.grid, self.fractions, self.values + correction.on(self.grid))


Gap = Callable[[Table, Table], float]  # How far a table is from a better one, in what the caller wants of it.


@dataclass(frozen=True)
class Moment:
    """m(x, t) = Ē[(e^{−βW} dP/dP̄)^p | x at t], for paths P̄ under the control u. With p = `power`,

        ∂m/∂t + Lm − (p − 1) σu·∇m + (p(p − 1) β|u|²/4 − pβ ∂V/∂t) m = 0,    m(·, T) = 1.

    The unknown is ln m − pβV: a logarithm keeps its relative accuracy over any range, and ∂V/∂t drops out.
    """

    landscape: Landscape
    power: int = 1
    control: Control | None = None

    def solve(self, grid: Grid, fractions: Array | None = None) -> Table:
        """On one grid, to second order in its spacing. Without `fractions`, at the times that the integrator chose."""
        landscape, power, system = self.landscape, self.power, self.landscape.system
        fixed = Links.of(grid, np.eye(system.dim)[None]) if system.sigma is None else None
        evaluations, most = 0, _MOST_EVALUATIONS if self.control is None else _MOST_WITH_CONTROL

        @lru_cache(maxsize=1)
        def terms(left: float) -> tuple[Links, Array, Array, Array | float]:
            fraction = min(max(1 - left, INSTANT), 1 - INSTANT)
            heights, sigma = landscape.heights(grid, fraction)[0], landscape.sigma(grid.points, fraction)
            diffusion = sigma @ sigma.mT
            links = fixed or Links.of(grid, diffusion)
            drift, growth = self._drift_and_growth(grid, fraction, sigma)
            force = None if drift is None else system.beta * (np.linalg.inv(diffusion) @ drift[..., None])[..., 0]
            return links, system.duration / system.beta * links.rates(heights, force), power * heights, growth

        def slope(left: float, unknown: Array) -> Array:
            nonlocal evaluations
            if (evaluations := evaluations + 1) > most:
                raise self._stalled(f"{most:,} evaluations reached only t = {(1 - left) * system.duration:g}")
            links, rates, heights, growth = terms(left)
            return links.apply(rates, unknown + heights) + system.duration * growth

        def jacobian(left: float, unknown: Array) -> csc_array:
            links, rates, heights, _ = terms(left)
            return links.jacobian(rates, unknown + heights)

        last, least = landscape.heights(grid, 1.0)
        # Tighter on finer grids, so that a comparison of grids shows the error in time too.
        tolerance = max(0.02 / grid.cells**2, 1e-9) + 4 * landscape.rounding * (abs(least) + 10)
        run = solve_ivp(
            slope,
            (0.0, 1.0),
            -power * last,
            method="BDF",
            t_eval=None if fractions is None else 1 - fractions[::-1],
            jac=jacobian,
            atol=tolerance,
            rtol=tolerance / 10,
            max_step=1 / 32,
        )
        if not run.success:
            raise self._stalled(run.message)
        fractions = 1 - run.t[::-1] if fractions is None else fractions
        levels = (landscape.heights(grid, fraction) for fraction in fractions)
        energies = np.stack([heights + (lowest - least) for heights, lowest in levels])
        return Table(grid, fractions, run.y.T[::-1] + power * energies)

    def _drift_and_growth(self, grid: Grid, fraction: float, sigma: Array) -> tuple[Array | None, Array | float]:
        flux = self.landscape.flux(grid.points, fraction)
        if self.control is None:
            return flux, 0.0
        u, power = self.control(grid.points, fraction), self.power
        drift = (1 - power) * (sigma @ u[..., None])[..., 0] + (0.0 if flux is None else flux)
        return drift, power * (power - 1) * self.landscape.system.beta / 4 * np.square(u).sum(-1)

    def enclose(self, grid: Grid, fractions: Array, gap: Gap, tolerance: float) -> tuple[Grid, float]:
        """Widens the grid while that changes the solution. Returns it, and the change that one more widening makes."""
        if grid.periodic:
            return grid, 0.0
        for _ in range(4):
            wider = grid.widened()
            change = gap(self.solve(grid, fractions), self.solve(wider, fractions))
            if change < tolerance:
                break
            grid = wider.with_cells(grid.cells)
        return grid, change

    def refine(
        self, grid: Grid, fractions: Array, gap: Gap, tolerance: float, cells: int | None
    ) -> tuple[Table, float]:
        """A table of fourth order, and its gap to the one of half as many cells.

        It has `cells` cells along each axis; or with None, as many as bring the gap within `tolerance`, up to a limit.
        """
        first, most = (grid.cells, _MOST_CELLS[len(grid.low)]) if cells is None else (cells // 4, cells)
        coarse, fine = (self.solve(grid.with_cells(count), fractions) for count in (first, 2 * first))
        best = fine.extrapolated(coarse)
        while True:
            coarse, fine = fine, self.solve(grid.with_cells(2 * fine.grid.cells), fractions)
            previous, best = best, fine.extrapolated(coarse)
            error = gap(previous, best)
            if error < tolerance or fine.grid.cells >= most:
                return best, error

    def _stalled(self, cause: str) -> InputError:
        remedy = (
            "The energy or the protocol may jump, or be too steep for a grid. Smooth it, or give a smaller `domain`."
            if self.control is None
            else "The control is too steep for a grid, as a network can be far from its paths, and the exact variance "
            "may be infinite. Bound the control, or read the sampled weight_sd from estimate(sampler)."
        )
        return InputError(f"The PDE's integration in time stalled ({cause}). {remedy}")
