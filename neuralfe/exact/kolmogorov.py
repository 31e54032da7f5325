"""The backward Kolmogorov equation of a `PathFunctional`, step by step as its Euler chain takes them."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage

from neuralfe.dynamics.engine import simulate
from neuralfe.dynamics.functional import FunctionalKernel
from neuralfe.errors import InputError, whole
from neuralfe.exact.grid import Grid, as_domain, as_points, lattice
from neuralfe.result import Array
from neuralfe.systems.functional import PathFunctional

_CELLS, _PARTS = {1: 4096, 2: 192}, {1: 4, 2: 3}  # Along an axis; and the points that a cell is averaged over.
_REACH = 8.0  # Of a step's noise, in its SDs.
_FLOOR = 1e-300
_KEPT_NUMBERS = 2**24
_HEATS, _WIDENINGS = (1.0, 8.0), 3  # Of the paths that the first domain holds; and how often it may grow.
_ALARMING_ERROR = 0.05


class _Solved(NamedTuple):
    grid: Grid
    log_z: float
    steps: list[int]  # Those whose values are kept.
    log_g: Array  # (kept, points)
    control: Array  # (kept, points, dim)


class Kolmogorov:
    """g_k(x) = e^{−running_cost·dt}·E[g_{k+1}(X′) | x], and g = e^{−terminal_cost} where a path ends. Z = g₀(start).

    u* is the force whose step has the mean of the optimal one. `grid_error` is the change in ln Z from a grid of half
    as many cells, plus that from a wider domain. The functions of x take (count, *shape) and a time, and return arrays.
    """

    def __init__(self, system: PathFunctional, *, cells: int | None = None, domain: Any = None) -> None:
        if system.dim > 2:
            raise InputError(f"A grid serves one or two dimensions, and this has {system.dim}. Use free_energy().")
        self.system, self._dt = system, system.duration / system.steps
        count = _CELLS[system.dim] if cells is None else whole("cells", cells, 32)
        low, high = self._visited() if domain is None else as_domain(domain, system)
        grid = Grid(low, high, count // 2)
        coarse, cut = self._solve(grid), 0.0
        for _ in range(_WIDENINGS if domain is None else 0):
            wider = self._solve(grid.widened())
            if not (cut := abs(wider.log_z - coarse.log_z)) > 1e-3:
                break
            grid = wider.grid.with_cells(grid.cells)
            coarse = self._solve(grid)
        self._solved = self._solve(grid.with_cells(count))
        self.grid, self.log_z = self._solved.grid, self._solved.log_z
        if self.log_z < math.log(_FLOOR) / 2:
            raise InputError(
                "No path on the grid has a finite cost. Check stop and the costs, or give a wider `domain`."
            )
        self.delta_f, self.grid_error = -self.log_z / system.beta, cut + abs(self.log_z - coarse.log_z)
        self.fractions = np.array(self._solved.steps) / system.steps

    @property
    def warnings(self) -> tuple[str, ...]:
        rough = f"ln Z changes by {self.grid_error:.2g} between grids. Give more `cells`, or a smaller `domain`."
        return () if self.grid_error < _ALARMING_ERROR else (rough,)

    def __str__(self) -> str:
        lines = [
            f"ln Z = {self.log_z:.8g}  (backward Kolmogorov equation)",
            f"  {self.grid}, grid error {self.grid_error:.1e}",
        ]
        return "\n".join(lines + [f"! {text}" for text in self.warnings])

    def g(self, x: Any, t: float = 0.0) -> Array:
        """(count,), for a path that has not stopped."""
        return np.exp(-self.system.beta * self.value(x, t))

    def value(self, x: Any, t: float = 0.0) -> Array:
        """U = −ln(g)/β, (count,)."""
        log_g = self._solved.log_g[self._nearest(t / self.system.duration)]
        return -_interpolated(self.grid, log_g, as_points(x, self.system, self.grid)) / self.system.beta

    def control(self, x: Any, t: float = 0.0) -> Array:
        """u*, (count, dim)."""
        points, parts = as_points(x, self.system, self.grid), self.control_on_grid(t / self.system.duration).T
        return np.stack([_interpolated(self.grid, part, points) for part in parts], -1)

    def control_on_grid(self, fraction: float) -> Array:
        return self._solved.control[self._nearest(fraction)]

    def _nearest(self, fraction: float) -> int:
        if not 0 <= fraction <= 1 + 1e-6:
            raise InputError(f"t must lie between 0 and the duration, {self.system.duration:g}.")
        return int(np.abs(self.fractions - float(fraction)).argmin())

    @torch.no_grad()
    def _visited(self) -> tuple[Array, Array]:
        """The corners of a box that holds nearly all of some uncontrolled paths, cold and hot."""
        seen, generator = list[torch.Tensor](), torch.Generator(self.system.examples.device).manual_seed(0)
        for heat in _HEATS:
            kernel, x = FunctionalKernel(self.system.heated(heat)), self.system.examples.repeat(256, 1)
            simulate(kernel.to(x.device), x, generator, observers=[lambda _, state: seen.append(state["x"])])
        low, high = np.nanquantile(torch.cat(seen).nan_to_num(*[math.nan] * 3).cpu().numpy(), [0.002, 0.998], axis=0)
        return low - (high - low) / 8, high + (high - low) / 8

    @torch.no_grad()
    def _solve(self, grid: Grid) -> _Solved:
        system, dt, parts = self.system, self._dt, _PARTS[self.system.dim]
        x, sd = torch.as_tensor(grid.points).to(system.examples), math.sqrt(2 * dt / system.beta)
        # A cost or `stop` may jump inside a cell.
        offsets = torch.as_tensor(lattice([(np.arange(parts) + 0.5) / parts - 0.5] * system.dim) * grid.spacing).to(x)
        costs, stops = (torch.stack([f(x + at) for at in offsets]).cpu() for f in (system.terminal, system.stops))
        log_final, log_stopped = (
            (part.logsumexp(0) - math.log(len(offsets))).numpy() for part in (-costs, (-costs).where(stops, -math.inf))
        )
        log_going = (~stops).double().mean(0).log().numpy()
        stride, log_arrival, kept = system.steps * len(x) * system.dim // _KEPT_NUMBERS + 1, log_final, []
        x = torch.cat([x, system.examples])
        for step in reversed(range(system.steps)):
            t, top = x.new_tensor(step * dt), max(log_arrival.max(), -1e300)
            force = system.geometry().evaluate(x, {"lam": t})["force"] / system.beta
            means, arrival = (x + dt * force).double().cpu().numpy(), np.exp(log_arrival - top).reshape(grid.shape)
            spread = ndimage.gaussian_filter(arrival, sd / grid.spacing, mode="nearest", truncate=_REACH)
            log_mean = np.log(spread.ravel() + _FLOOR)
            log_g = top + _interpolated(grid, log_mean, means) - dt * system.running(x, t).cpu().numpy()
            if step % stride == 0:
                table = log_mean.reshape(grid.shape)
                slopes = [np.gradient(table, width, axis=axis).ravel() for axis, width in enumerate(grid.spacing)]
                pushes = np.stack([_interpolated(grid, slope, means[:-1], cubic=False) for slope in slopes], -1)
                pushes = (sd * pushes).clip(-_REACH, _REACH) * sd / dt
                kept.append((step, np.maximum(log_g[:-1], top + math.log(_FLOOR)), pushes.astype(np.float32)))
            log_arrival = np.logaddexp(log_stopped, log_going + log_g[:-1])
        steps, values, controls = zip(*kept[::-1], strict=True)
        return _Solved(grid, float(log_g[-1]), list(steps), np.stack(values), np.stack(controls))


def _interpolated(grid: Grid, values: Array, x: Array, cubic: bool = True) -> Array:
    """Constant beyond the grid. The spline is held near the straight line, since it would ring at a cliff of ln g."""
    table, position = values.reshape(grid.shape), ((x - grid.low) / grid.spacing - 0.5).clip(0, grid.cells - 1).T
    straight = ndimage.map_coordinates(table, position, order=1, mode="nearest")
    if not cubic:
        return straight
    return ndimage.map_coordinates(table, position, order=3, mode="mirror").clip(straight - 0.5, straight + 0.5)
