"""The PDE's control u* and starting distribution μ₀*, as modules that the engine runs like any other."""

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor, nn

from neuralfe.exact.feynman_kac import FeynmanKac
from neuralfe.exact.grid import Grid
from neuralfe.exact.kolmogorov import Kolmogorov
from neuralfe.result import Array
from neuralfe.samplers.maps import StartMap
from neuralfe.samplers.timetable import Timetable

_START_CELLS = {1: 16384, 2: 1024}
_LEAST_MASS = 1e-12  # Of a cell: enough for float64 to tell its two faces apart, so that the map has an inverse.


class Cells(nn.Module):
    """Converts flat x to its position on a grid, in cells from the low corner."""

    low: Tensor
    spacing: Tensor

    def __init__(self, grid: Grid, dtype: torch.dtype) -> None:
        super().__init__()
        self.count, self.periodic = grid.cells, grid.periodic
        self.register_buffer("low", torch.tensor(grid.low, dtype=dtype))
        self.register_buffer("spacing", torch.tensor(grid.spacing, dtype=dtype))

    def forward(self, x: Tensor) -> Tensor:
        position = ((x - self.low) / self.spacing).nan_to_num()
        return position.remainder(self.count) if self.periodic else position


class OptimalControl(nn.Module):
    """u*(x, t), (paths, k): linear between the grid's centres and times, and constant beyond its edges."""

    def __init__(self, solution: FeynmanKac | Kolmogorov) -> None:
        super().__init__()
        system, grid, fractions = solution.system, solution.grid, solution.fractions
        self.cost = 2**system.dim
        self.cells = Cells(grid, system.dtype)
        table = np.stack([solution.control_on_grid(fraction).reshape(*grid.shape, -1) for fraction in fractions])
        # One more centre beyond each face, so that every position lies between two.
        table = np.pad(table, [(0, 0), *[(1, 1)] * system.dim, (0, 0)], "wrap" if grid.periodic else "edge")
        self.table = Timetable(
            torch.tensor(fractions * system.duration), torch.tensor(table).flatten(1, -2), system.dtype
        )

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        count, values = self.cells.count, self.table(t)
        position = self.cells(x.reshape(x.shape[0], -1)).clamp(0, count) + 0.5
        below = position.floor()
        corners = [below[:, 0].long()]
        if position.shape[1] == 2:
            first = corners[0] * (count + 2) + below[:, 1].long()
            corners = [first, first + count + 2]
        fraction = (position - below).to(values.dtype)
        lines = [
            torch.lerp(values.index_select(0, i), values.index_select(0, i + 1), fraction[:, -1:]) for i in corners
        ]
        return lines[0] if len(lines) == 1 else torch.lerp(lines[0], lines[1], fraction[:, :1])


class Quantiles(nn.Module):
    """Rosenblatt's map between positions on a grid and the unit cube, for a density that is constant in each cell.

    The first component is the first axis's distribution function, and the second is that of the second given the first.
    """

    def __init__(self, log_density: Array) -> None:
        super().__init__()
        mass = softmax(log_density) + _LEAST_MASS
        for axis, rows in enumerate([mass[None]] if mass.ndim == 1 else [mass.sum(1)[None], mass]):
            below = np.pad(rows.cumsum(1), [(0, 0), (1, 0)])
            # Row r runs from r to r + 1, so that one sorted list serves all rows.
            levels = below / below[:, -1:] + np.arange(len(rows))[:, None]
            self.register_buffer(f"levels{axis}", torch.tensor(np.r_[levels[:, :-1].ravel(), len(rows)]))
        self.count = len(mass)

    def forward(self, value: Tensor, inverse: bool = False) -> tuple[Tensor, Tensor]:
        """The image of `value`, (paths, dim) in float64, and ln|det|."""
        row = torch.zeros_like(value[:, 0], dtype=torch.long)
        parts, log_det = [], torch.zeros_like(value[:, 0])
        for levels, part in zip(self.buffers(), value.unbind(1), strict=True):
            found = (
                torch.searchsorted(levels, part + row, right=True) - 1 - row * self.count if inverse else part.long()
            )
            cell = found.clamp(0, self.count - 1)
            floor = levels[row * self.count + cell]
            mass = levels[row * self.count + cell + 1] - floor
            parts.append(cell + (part - (floor - row)) / mass if inverse else floor - row + (part - cell) * mass)
            row, log_det = cell, log_det + mass.log()
        return torch.stack(parts, 1), -log_det if inverse else log_det


class OptimalStart(StartMap):
    """Carries μ₀ to μ₀* ∝ e^{−βV(·, λ₀)}·g(·, 0), quantile by quantile. Outside the grid it is the identity.

    Its Jacobian is that of the map as tabulated, so the grid's error adds noise to the weights, and no bias.
    """

    def __init__(self, solution: FeynmanKac) -> None:
        super().__init__(solution.system)
        grid = solution.grid.with_cells(_START_CELLS[solution.system.dim])
        heights = solution.landscape.heights(grid, 0.0)[0]
        log_g = solution.grid.interpolate(solution.table.values[0], grid.points)
        self.cells = Cells(grid, torch.float64)
        self.source, self.target = (Quantiles(part.reshape(grid.shape)) for part in (-heights, log_g - heights))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._carry(z, self.source, self.target)

    def inverse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._carry(x, self.target, self.source)

    def _carry(self, x: Tensor, source: Quantiles, target: Quantiles) -> tuple[Tensor, Tensor]:
        position = self.cells(x.double())
        inside = ((position >= 0) & (position <= self.cells.count)).all(-1)
        quantiles, shrinking = source(position.clamp(0, self.cells.count))
        moved, stretching = target(quantiles, inverse=True)
        image = x + torch.where(inside[:, None], moved - position, 0.0) * self.cells.spacing
        return image.to(x.dtype), torch.where(inside, shrinking + stretching, 0.0)
