"""A sparse Cholesky factor of a precision matrix, which maps white noise to a state's correlated motions."""

import ctypes
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular
from torch import Tensor

from neuralfe.runtime.compiler import is_tracing
from neuralfe.runtime.native import optional_library

_DAMPINGS = (0.0, *4.0 ** np.arange(-12, 4))
_FILLED = 0.05  # The fraction of entries above which dense algebra is faster.
_NEGLIGIBLE = 1e-6  # An entry over its column's diagonal.


class Root(NamedTuple):
    """L, where the precision is LLᵀ once each coordinate i has moved to the place `places[i]`.

    L is `diagonal`, plus rows of `values` that begin at `starts`. All methods take and return (count, size).
    """

    places: Tensor
    starts: Tensor
    columns: Tensor
    values: Tensor
    diagonal: Tensor

    def stretch(self, noise: Tensor) -> Tensor:
        """L⁻ᵀ·noise, whose covariance is the inverse of the precision."""
        return _Linear.apply(noise, self, True, True)

    def shrink(self, change: Tensor) -> Tensor:
        """The inverse of `stretch`."""
        return _Linear.apply(change, self, False, True)

    def pull(self, gradient: Tensor) -> Tensor:
        """A gradient in the coordinates, as one in the noise."""
        return _Linear.apply(gradient, self, True, False)

    def push(self, gradient: Tensor) -> Tensor:
        """The inverse of `pull`."""
        return _Linear.apply(gradient, self, False, False)

    def is_sound(self) -> bool:
        """Whether every index lies in its range. The C function does not check them."""
        size, rows = len(self.diagonal), self.starts.diff()
        if self.starts[0] != 0 or self.starts[-1] != len(self.columns) or (rows < 0).any():
            return False
        below = (self.columns >= 0) & (self.columns < torch.arange(size).to(rows).repeat_interleave(rows))
        return bool(below.all() and (self.places.sort().values == torch.arange(size).to(rows)).all())

    def longest(self) -> float:
        """About the SD of the softest motion, by power iteration."""
        direction = torch.randn(1, len(self.diagonal), generator=torch.Generator().manual_seed(0))
        for _ in range(6):
            direction = self.stretch(self.pull(direction / direction.norm()))
        return float(direction.norm().sqrt())


def damped_root(halves: list[sparse.csr_array]) -> Root | None:
    """Of the mean of two independent estimates of a precision whose diagonal is about 1, plus a multiple of I.

    That is twice the least for which both are positive definite. Then their difference, and so the noise, is smaller
    than the precision in every direction.
    """
    identity, low, high = sparse.eye_array(halves[0].shape[0], format="csr"), -1, len(_DAMPINGS)
    while high - low > 1:
        middle = (low + high) // 2 if low >= 0 else 0
        definite = all(_factors(half + _DAMPINGS[middle] * identity) is not None for half in halves)
        low, high = (low, middle) if definite else (middle, high)
    found = None if high == len(_DAMPINGS) else _factors(sum(halves) / 2 + 2 * _DAMPINGS[high] * identity)
    if found is None:
        return None
    places, lower = found[0], sparse.coo_array(found[1])
    diagonal = lower.diagonal()
    kept = (lower.row > lower.col) & (np.abs(lower.data) > _NEGLIGIBLE * diagonal[lower.col])
    rest = sparse.csr_array((lower.data[kept], (lower.row[kept], lower.col[kept])), lower.shape)
    parts = places, rest.indptr, rest.indices, rest.data, diagonal
    kinds = torch.long, torch.long, torch.int32, torch.float32, torch.float32
    return Root(*(torch.tensor(part, dtype=kind) for part, kind in zip(parts, kinds, strict=True)))


def _factors(matrix: sparse.csr_array) -> tuple[Any, Any] | None:
    """An order that keeps L sparse, and L; None unless the matrix is positive definite."""
    size = matrix.shape[0]
    if not (np.isfinite(matrix.data).all() and (matrix.diagonal() > 0).all()):
        return None
    if matrix.nnz > _FILLED * size * size:
        lower, failure = torch.linalg.cholesky_ex(torch.from_numpy(matrix.toarray()))
        return None if failure else (np.arange(size), lower.numpy())
    try:
        found = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:  # It is singular.
        return None
    pivots = found.U.diagonal()
    if not ((pivots > 0).all() and np.array_equal(found.perm_r, found.perm_c)):
        return None
    return found.perm_c, found.L * np.sqrt(pivots)


class _Linear(torch.autograd.Function):
    """In float32, on the CPU."""

    @staticmethod
    def forward(context: Any, x: Tensor, root: Root, solve: bool, transposed: bool) -> Tensor:
        if is_tracing():
            raise RuntimeError("A trace would not record the call of the C kernel.")
        context.adjoint = root, solve, not transposed
        size, parts = x.shape[-1], [part.cpu().contiguous() for part in root]
        result = x.to("cpu", torch.float32, copy=True, memory_format=torch.contiguous_format).view(-1, size)
        kernel = optional_library(Path(__file__).with_name("roots.c"))
        if kernel is None:
            return _by_scipy(result, Root(*parts), solve, transposed).view(x.shape).to(x)
        work = result.new_empty(32 * size)
        words = size, *(part.data_ptr() for part in parts), len(result), result.data_ptr(), work.data_ptr()
        kernel.apply(*map(ctypes.c_int64, (*words, solve, transposed)))
        return result.view(x.shape).to(x)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        return _Linear.apply(upstream, *context.adjoint), None, None, None


def _by_scipy(x: Tensor, root: Root, solve: bool, transposed: bool) -> Tensor:
    rest = sparse.csr_array((root.values.numpy(), root.columns.numpy(), root.starts.int().numpy()), (x.shape[1],) * 2)
    lower, placed = rest + sparse.diags_array(root.diagonal.numpy()), x[:, root.places.argsort()].numpy().T
    matrix = lower.T if transposed else lower
    found = spsolve_triangular(matrix, placed, lower=not transposed) if solve else matrix @ placed
    return torch.from_numpy(found).T[:, root.places].contiguous()
