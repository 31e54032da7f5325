"""The diffusion as jumps between cells. No rate is negative, so a positive solution stays positive."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import exprel

from neuralfe.errors import InputError
from neuralfe.exact.grid import Grid
from neuralfe.result import Array

Index = NDArray[np.int64]
_LARGEST_EXPONENT = 100.0  # Only a trial step that is about to be rejected gets there.


@dataclass(frozen=True, eq=False)
class Links:
    """The pairs of cells, in both orders, that make up ∇·(a∇): each has a conductance, and a `stride` (links, dim)."""

    source: Index
    target: Index
    conductance: Array
    stride: Array

    @classmethod
    def of(cls, grid: Grid, diffusion: Array) -> "Links":
        """For a = `diffusion`, (points, dim, dim) or (1, dim, dim)."""
        count, dim = grid.points.shape
        weights, offsets = _directions(diffusion / np.outer(grid.spacing, grid.spacing))
        weights = np.broadcast_to(weights, (count, weights.shape[1]))
        cell, which = np.nonzero(weights)
        weight, offset = weights[cell, which], np.broadcast_to(offsets, (*weights.shape, dim))[cell, which]
        if len(diffusion) > 1:
            # Each end of a link supplies half of its conductance.
            cell, weight, offset = np.tile(cell, 2), np.tile(weight / 2, 2), np.concatenate([offset, -offset])
        reached = np.stack(np.unravel_index(cell, grid.shape), -1) + offset
        kept = grid.periodic | ((reached >= 0) & (reached < grid.cells)).all(-1)
        cell, other = cell[kept], np.ravel_multi_index(tuple(reached[kept].T), grid.shape, mode="wrap")
        stride = offset[kept] * grid.spacing
        return cls(np.r_[cell, other], np.r_[other, cell], np.tile(weight[kept], 2), np.r_[stride, -stride])

    def rates(self, heights: Array, force: Array | None) -> Array:
        """Of jumps for the drift a·(force − ∇heights) + ∇·a, by Scharfetter and Gummel's formula."""
        climb = heights[self.target] - heights[self.source]
        if force is not None:
            climb = climb - np.einsum("ij,ij->i", force[self.target] + force[self.source], self.stride) / 2
        return self.conductance / exprel(climb)

    def apply(self, rates: Array, log_f: Array) -> Array:
        """(Lf)/f, for the generator L of these jumps."""
        return np.asarray(np.bincount(self.source, rates * np.expm1(self._gain(log_f)), len(log_f)), np.float64)

    def jacobian(self, rates: Array, log_f: Array) -> sparse.csc_array:
        """Of `apply`, with respect to ln f."""
        tilted, count = rates * np.exp(self._gain(log_f)), len(log_f)
        matrix = sparse.csc_array((tilted, (self.source, self.target)), shape=(count, count))
        return matrix - sparse.diags_array(np.bincount(self.source, tilted, minlength=count), format="csc")

    def _gain(self, log_f: Array) -> Array:
        return np.minimum(log_f[self.target] - log_f[self.source], _LARGEST_EXPONENT)


def _directions(matrix: Array) -> tuple[Array, Index]:
    """Weights w ≥ 0, (points, m), and whole offsets e, (points, m, dim), with matrix = Σ w·eeᵀ: Selling's reduction."""
    count, dim, _ = matrix.shape
    diagonal = np.einsum("pii->pi", matrix)
    if not (np.isfinite(matrix).all() and (np.linalg.det(matrix) > 1e-6 * diagonal.prod(-1)).all()):
        raise InputError(
            "σσᵀ is singular or not finite somewhere on the grid. The PDE needs noise in every direction: give sigma "
            "full rank, or a `domain` in which it has."
        )
    if dim == 1:
        return diagonal, np.ones((count, 1, 1), dtype=np.int64)
    base = np.tile(np.array([[1, 0], [0, 1], [-1, -1]]), (count, 1, 1))  # Three vectors whose sum is zero.
    while True:
        # Entry k is minus the product of the two other vectors. While one is negative, a shorter base exists.
        weights = -((np.roll(base, -1, 1) @ matrix) * np.roll(base, -2, 1)).sum(-1)
        rows = np.flatnonzero(weights.min(1) < -1e-12 * weights.max(1))
        if len(rows) == 0:
            return np.where(weights > 1e-12 * weights.max(1, keepdims=True), weights, 0.0), base[..., ::-1] * [-1, 1]
        worst = weights[rows].argmin(1)
        first, second = base[rows, (worst + 1) % 3], base[rows, (worst + 2) % 3]
        base[rows] = np.stack([-first, second, first - second], 1)
