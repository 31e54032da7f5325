"""A box cut into equal cells, with values at their centres."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from neuralfe.result import Array


def lattice(axes: list[Array]) -> Array:
    """Every combination of the axes' values, (points, dim), the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


@dataclass(frozen=True, eq=False)
class Grid:
    """`cells` cells along each axis, from `low` to `high`, both (dim,). Its faces reflect, unless it is periodic."""

    low: Array
    high: Array
    cells: int
    periodic: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.cells,) * len(self.low)

    @property
    def spacing(self) -> Array:
        return (self.high - self.low) / self.cells

    @cached_property
    def points(self) -> Array:
        """The centres, (points, dim). Values on the grid are flat, in this order."""
        centres = np.arange(self.cells)[:, None] + 0.5
        return lattice(list((self.low + centres * self.spacing).T))

    def with_cells(self, cells: int) -> "Grid":
        return replace(self, cells=cells)

    def widened(self) -> "Grid":
        """The same cells, and a quarter as many again on every side."""
        extra = self.cells // 4
        return Grid(self.low - extra * self.spacing, self.high + extra * self.spacing, self.cells + 2 * extra)

    def interpolate(self, values: Array, x: Array) -> Array:
        """The cubic spline through `values`, at x of shape (count, dim)."""
        position = (x - self.low) / self.spacing - 0.5
        return ndimage.map_coordinates(values.reshape(self.shape), position.T, order=3, mode=self._mode)

    def gradient(self, values: Array) -> Array:
        """(points, dim), by central differences of fourth order."""
        stencil, table = np.array([1, -8, 0, 8, -1]) / 12, values.reshape(self.shape)
        slopes = [ndimage.correlate1d(table, stencil, axis, mode=self._mode).ravel() for axis in range(table.ndim)]
        return np.stack(slopes, -1) / self.spacing

    @property
    def _mode(self) -> str:
        return "grid-wrap" if self.periodic else "reflect"
