"""Linear coordinates that the energy's curvature singles out."""

from collections.abc import Callable

import torch
from torch import Tensor


def matrix_power(matrix: Tensor, exponent: float) -> Tensor:
    """Of a symmetric matrix, whose eigenvalues count by their size."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.abs().clamp(min=1e-12) ** exponent) @ vectors.T


def hessians_at(gradient: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """(points, dim, dim) at standardised points, by central differences, so that the force needs no derivative."""
    step = 3e-3
    shifts = step * torch.eye(points.shape[1]).to(points)
    rows = [(gradient(point + shifts) - gradient(point - shifts)) / (2 * step) for point in points]
    hessians = torch.stack(rows).nan_to_num(0.0, 0.0, 0.0)
    return (hessians + hessians.mT) / 2


def shared_axes(hessians: Tensor, metric: Tensor) -> Tensor:
    """An unmixing W, where the energy is a quadratic plus a sum over the components of Wx.

    The Hessians then differ by WᵀDW with D diagonal. So does `metric`, if it is to find W exactly, however few wells
    the samples have seen.
    """
    shrink = matrix_power(metric, -0.5)
    variations = shrink @ (hessians - hessians.mean(0)) @ shrink
    return torch.linalg.eigh((variations @ variations).sum(0))[1].T @ matrix_power(metric, 0.5)


def shared_metric(hessians: Tensor) -> Tensor:
    """A `metric` for `shared_axes`. In W's coordinates, B → Σ ΔH B⁻¹ ΔH shrinks each element off the diagonal."""
    metric = mean = matrix_power(hessians.mean(0), 1.0)
    changes = hessians - hessians.mean(0)
    for _ in range(12):
        metric = (changes @ matrix_power(metric, -1.0) @ changes).mean(0) + 1e-9 * mean
    return metric
