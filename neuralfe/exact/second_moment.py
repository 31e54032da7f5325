"""The exact spread of the paper's weight, e^{−βW}·dP/dP̄, which samples understate where its tail is heavy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from neuralfe.exact.feynman_kac import FeynmanKac
from neuralfe.exact.moments import FIRST_CELLS, Control, Moment, Table
from neuralfe.result import Array

_WANTED_ERROR = 1e-2
_START_CELLS = {1: 16384, 2: 512}


@dataclass(frozen=True)
class Spread:
    """The SD of one weight over the mean. `grid_error` is that of ln(1 + weight_sd²), from the grid and its domain."""

    weight_sd: float
    grid_error: float


def weight_spread(solution: FeynmanKac, control: Control | None, log_start: Callable[[Array], Array]) -> Spread:
    """For paths in continuous time under `control`, from the density q with ln(Z₀·q) = `log_start`:

    E[w²] = ∫ m(x, 0) μ₀(x)²/q(x) dx, where m is the second `Moment`.
    """
    landscape, system = solution.landscape, solution.system

    def log_moment(table: Table) -> float:
        # A start may have finer features than m has.
        grid = table.grid.with_cells(_START_CELLS[system.dim])
        energy = landscape.reduced(grid.points, 0.0)
        x, energy = grid.points[np.isfinite(energy)], energy[np.isfinite(energy)]
        terms = table.grid.interpolate(table.values[0], x) - 2 * energy - log_start(x)
        return float(logsumexp(terms) - logsumexp(-energy)) + 2 * system.beta * solution.delta_f

    def gap(table: Table, better: Table) -> float:
        change = abs(log_moment(better) - log_moment(table))
        return math.inf if math.isnan(change) else change

    moment, ends = Moment(landscape, 2, control), np.array([0.0, 1.0])
    grid, intermediate_off = moment.enclose(solution.grid.with_cells(FIRST_CELLS[system.dim]), ends, gap, _WANTED_ERROR)
    if intermediate_off > 1:
        return Spread(math.inf, intermediate_off)  # The integral goes on growing with the domain.
    table, error = moment.refine(grid, ends, gap, _WANTED_ERROR, None)
    with np.errstate(over="ignore"):
        return Spread(
            float(np.sqrt(max(np.expm1(log_moment(table)), 0.0))), error + intermediate_off + 2 * solution.grid_error
        )
