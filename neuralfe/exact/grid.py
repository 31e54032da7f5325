"""A box cut into equal cells, with values at their centres."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from neuralfe.errors import InputError
from neuralfe.result import Array
from neuralfe.systems.problem import Problem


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

    def __str__(self) -> str:
        box = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in zip(self.low, self.high, strict=True))
        return f"{' × '.join(map(str, self.shape))} cells on {box}"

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


def as_points(x: Any, system: Problem, grid: Grid) -> Array:
    points, dim = _as_array(x), system.dim
    if points.size == 0 or (dim > 1 and system.shape not in (points.shape, points.shape[1:])):
        raise InputError(f"x has shape {points.shape}; give configurations, (count, *{system.shape}).")
    points = points.reshape(-1, dim)
    inside = np.isfinite(points) if grid.periodic else (points >= grid.low) & (points <= grid.high)
    if not inside.all():
        raise InputError(
            f"x = {points[~inside.all(-1)][0].tolist()} lies outside the grid, which runs from {grid.low.tolist()} "
            f"to {grid.high.tolist()}. Solve with a wider `domain=(low, high)`."
        )
    return points


def _as_array(value: Any) -> Array:
    return torch.as_tensor(value, dtype=torch.float64).detach().cpu().numpy()


def as_domain(domain: Any, system: Problem) -> tuple[Array, Array]:
    if system.particles.box is not None:
        raise InputError("A periodic system's domain is its box. Leave `domain` out.")
    try:
        low, high = (np.broadcast_to(_as_array(corner).ravel(), system.dim).copy() for corner in domain)
    except (TypeError, ValueError):
        low = high = np.zeros(1)
    if not (np.isfinite(high - low) & (low < high)).all():
        raise InputError(f"domain is {domain!r}; give (low, high) with low < high: numbers, or one for each axis.")
    return low, high
