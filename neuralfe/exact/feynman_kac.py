"""g(x, t) = E[e^{−βW} | x at t] from its Feynman–Kac equation, and what follows from it (the paper's §2.4)."""

import textwrap
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import log_softmax, logsumexp, softmax

from neuralfe.errors import InputError, whole
from neuralfe.exact.domain import find_domain
from neuralfe.exact.grid import Grid, as_domain, as_points
from neuralfe.exact.landscape import Landscape
from neuralfe.exact.moments import FIRST_CELLS, INSTANT, Moment, Table
from neuralfe.result import Array
from neuralfe.systems.alchemical import System

_WANTED_ERROR = {1: 1e-4, 2: 2e-2}
_ALARMING_ERROR = 0.05
_EVEN_TIMES = {1: 129, 2: 65}
_COMPARED_TIMES = 16


class FeynmanKac:
    """The solution of ∂g/∂t + Lg − β(∂V/∂t)g = 0 with g(·, T) = 1, where L generates the system's physical process.

    `grid_error` is the change in ln g from a grid of half as many cells, plus that from a wider domain: the largest
    of its root mean squares under μ₀ and under the optimal paths at each time, and of the change in βΔF.
    For smooth systems the error falls as the fourth power of the spacing, so this overstates it.

    The functions of x take (count, *shape), and one time t, and return NumPy arrays.
    """

    def __init__(self, system: System, *, cells: int | None = None, domain: Any = None) -> None:
        self.system = system
        self.landscape = Landscape(system)
        if cells is not None and whole("cells", cells, 32) % 4:
            raise InputError(f"cells is {cells}; use a multiple of 4, since the grid is halved twice for its error.")
        low, high = find_domain(self.landscape) if domain is None else as_domain(domain, system)
        grid = Grid(low, high, FIRST_CELLS[system.dim], periodic=system.particles.box is not None)
        self.landscape.check_walls_stand_still(grid.widened())
        moment = Moment(self.landscape)
        # Even times, and more of them wherever the integrator had to slow down.
        even, chosen = np.linspace(0, 1, _EVEN_TIMES[system.dim]), moment.solve(grid).fractions
        fractions = np.unique(np.r_[even, INSTANT, 1 - INSTANT, chosen[:: len(chosen) // len(even) + 1]].round(9))
        grid, intermediate_off = moment.enclose(grid, even[::8], self._gap, 1e-3) if domain is None else (grid, 0.0)
        self.table, error = moment.refine(grid, fractions, self._gap, _WANTED_ERROR[system.dim], cells and int(cells))
        self.grid, self.fractions = self.table.grid, self.table.fractions
        self.grid_error = error + intermediate_off
        self.delta_f = -self._log_mean(self.table) / system.beta

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.grid_error < _ALARMING_ERROR:
            return ()
        return (
            f"ln g changes by {self.grid_error:.2g} between grids, so g and the control are rough. Estimates from "
            "their paths stay unbiased, but are noisier. Give more `cells`, or a smaller `domain`.",
        )

    def __str__(self) -> str:
        lines = [
            f"ΔF = {self.delta_f:.8g}  (Feynman–Kac PDE)",
            f"  {self.grid}, grid error {self.grid_error:.1e} in ln g",
            *(textwrap.fill(text, 110, initial_indent="! ", subsequent_indent="  ") for text in self.warnings),
        ]
        return "\n".join(lines)

    def g(self, x: Any, t: float = 0.0) -> Array:
        """(count,). Where it would overflow, use `value`."""
        return np.exp(-self.system.beta * self.value(x, t))

    def value(self, x: Any, t: float = 0.0) -> Array:
        """U = −ln(g)/β, (count,)."""
        return (
            -self.grid.interpolate(self._log_g(self._fraction(t)), as_points(x, self.system, self.grid))
            / self.system.beta
        )

    def control(self, x: Any, t: float = 0.0) -> Array:
        """u* = −2σᵀ∇U, (count, k)."""
        points = as_points(x, self.system, self.grid)
        return np.stack([self.grid.interpolate(part, points) for part in self.control_on_grid(self._fraction(t)).T], -1)

    def density(self, x: Any, t: float = 0.0) -> Array:
        """Of the optimal paths at time t, ∝ e^{−βV}·g, (count,). At t = 0 it is the optimal start μ₀*."""
        points, fraction = as_points(x, self.system, self.grid), self._fraction(t)
        heights, least = self.landscape.heights(self.grid, fraction)
        log_total = logsumexp(self._log_g(fraction) - heights) + np.log(self.grid.spacing).sum()
        return np.exp(
            least - self.landscape.reduced(points, fraction) - self.system.beta * self.value(x, t) - log_total
        )

    def control_on_grid(self, fraction: float) -> Array:
        slope = self.grid.gradient(self._log_g(fraction))
        return 2 / self.system.beta * (slope[:, None] @ self.landscape.sigma(self.grid.points, fraction))[:, 0]

    def mass_on_grid(self, fraction: float) -> Array:
        return softmax(self._log_g(fraction) - self.landscape.heights(self.grid, fraction)[0])

    @cached_property
    def _log_g(self) -> PchipInterpolator:
        return PchipInterpolator(self.table.fractions, self.table.values)

    def _log_mean(self, table: Table) -> float:
        """ln of the mean of g(·, 0) under μ₀, which is −βΔF."""
        return float(logsumexp(log_softmax(-self.landscape.heights(table.grid, 0.0)[0]) + table.values[0]))

    def _gap(self, table: Table, better: Table) -> float:
        overall = abs(self._log_mean(better) - self._log_mean(table))
        table, better = table.thinned(_COMPARED_TIMES), better.thinned(_COMPARED_TIMES)
        heights = np.stack([self.landscape.heights(table.grid, fraction)[0] for fraction in table.fractions])
        squares = np.square(better.on(table.grid) - table.values)
        optimal = (softmax(table.values - heights, 1) * squares).sum(1).max()
        return max(overall, float(np.sqrt(max(optimal, softmax(-heights[0]) @ squares[0]))))

    def _fraction(self, t: float) -> float:
        if not 0 <= float(t) <= self.system.duration * (1 + 1e-6):
            raise InputError(f"t is {t!r}; it must lie between 0 and the duration, {self.system.duration:g}.")
        return min(float(t) / self.system.duration, 1.0)
