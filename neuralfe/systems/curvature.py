"""Linear coordinates that the energy's curvature singles out."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_REFINEMENTS = 6
_DIAGONAL = 1e-5  # The sum of squares off the diagonal, over that on it.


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
    changes = (hessians - hessians.mean(0)).transpose(0, 1).flatten(1)
    for _ in range(12):
        root, failed = torch.linalg.cholesky_ex(metric)
        if failed:
            break
        halves = torch.linalg.solve_triangular(root, changes, upper=False).reshape(-1, len(root))
        metric = halves.T @ halves / len(hessians) + 1e-9 * mean
    return metric


def refined_axes(hessians: Tensor, axes: Tensor) -> Tensor:
    """Among hundreds of eigenvalues some nearly coincide, so `shared_axes` leaves pairs of its rows mixed.

    Newton's steps on each pair then make the Hessians' changes diagonal (Ziehe, Laskov, Nolte and Müller, JMLR 5, 777).
    They stop once one gains little.
    """
    changes, best, least = hessians - hessians.mean(0), torch.linalg.inv_ex(axes)[0].T, math.inf
    duals = best
    for _ in range(_REFINEMENTS):
        seen = duals @ changes @ duals.T
        scales = seen.diagonal(0, 1, 2).norm(dim=0).clamp(min=1e-20).rsqrt()
        duals, seen = duals * scales[:, None], seen * scales[:, None] * scales
        if not (left := float(seen.square().sum()) / len(duals) - 1) < 0.8 * least or least < _DIAGONAL:
            break
        best, least, diagonals = duals, left, seen.diagonal(0, 1, 2)
        cosines, pulls = diagonals.T @ diagonals, (seen * diagonals[:, None]).sum(0)
        steps = ((cosines * pulls.T - pulls) / (1 + 1e-4 - cosines.square())).fill_diagonal_(0.0)
        duals = duals + steps / (steps.norm(dim=1, keepdim=True) / 0.7).clamp(min=1.0) @ duals
    return torch.linalg.inv_ex(best)[0].T
