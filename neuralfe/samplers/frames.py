"""Linear coordinates in which samples have mean 0, variance 1 and, as far as may be, independent components."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

LARGEST_DENSE = 128  # Above this dimension, linear maps are diagonal.
_POINTS = 24


def fit_frame(x: Tensor, gradient: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """`centre`, (dim,), and `matrix`, with x = centre + matrix·y; in float64. `gradient` is that of βV.

    The matrix is (dim, dim), or its diagonal above LARGEST_DENSE dimensions. Of the user's own axes, their symmetric
    whitening and two sets of axes taken from the energy's curvature, it takes the first whose independent marginals
    explain the samples as well as any later one's, to within what noise allows.
    """
    like = x
    x = x.double()
    count, dim = x.shape
    centre, spread = x.mean(0), x.std(0).clamp(min=torch.finfo(torch.float32).tiny)
    low, median, high = x[:: count // 8192 + 1].quantile(torch.tensor([0.1, 0.5, 0.9]).to(x), dim=0)
    # Where tails rule the variance, moments say little about the core, and nothing reliable about directions.
    heavy = spread > 1.3 * (high - low) / 2.56
    centre, spread = torch.where(heavy, median, centre), torch.where(heavy & (high > low), (high - low) / 2.56, spread)
    if dim > LARGEST_DENSE:
        return centre, spread
    y = (x - centre) / spread
    best = torch.eye(dim).to(x)
    if dim > 1 and count > 4 * dim:
        inner = y / (y.norm(dim=-1, keepdim=True) / (2 * math.sqrt(dim) + 2)).clamp(min=1)
        covariance = inner.T @ inner / count
        hessians = _hessians(lambda at: gradient((centre + spread * at).to(like)) * spread, y)
        noise, lowest = 0.05 + 2 * dim * dim / count + 0.05 * int(heavy.sum()), _cost(y, best)
        for unmixing in (_power(covariance, -0.5), *_shared_axes(hessians, covariance)):
            if (cost := _cost(y, unmixing)) < lowest - noise:
                best, lowest = unmixing / (y @ unmixing.T).std(0)[:, None], cost
    return centre, spread[:, None] * torch.linalg.inv(best)


def _cost(y: Tensor, unmixing: Tensor) -> float:
    """Minus the mean log-likelihood of independent components, with entropies from spacings (Vasicek, 1976)."""
    ordered = (unmixing @ y.T).float().sort(1).values.T
    lag = math.isqrt(len(y)) // 2 + 1
    entropy = (ordered[lag:] - ordered[:-lag]).clamp(min=1e-12).log().mean(0).sum()
    return float(entropy - torch.linalg.slogdet(unmixing)[1])


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.abs().clamp(min=1e-12) ** exponent) @ vectors.T


def _hessians(gradient: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """(points, dim, dim) at a few of the samples, by central differences, so that the force needs no derivative."""
    points, step = y[:: len(y) // _POINTS + 1], 3e-3
    shifts = step * torch.eye(y.shape[1]).to(y)
    rows = [(gradient(point + shifts) - gradient(point - shifts)) / (2 * step) for point in points]
    hessians = torch.stack(rows).nan_to_num(0.0, 0.0, 0.0)
    return (hessians + hessians.mT) / 2


def _shared_axes(hessians: Tensor, covariance: Tensor) -> list[Tensor]:
    """Unmixings that make the mean Hessian diagonal together with the covariance, and together with the others.

    If the energy is a sum over the components of Wx, every Hessian is WᵀDW with D diagonal, so the second finds W
    exactly, however few wells the samples have seen. The first finds the directions in which like wells lie apart.
    """
    mean = hessians.mean(0)
    shrink, stretch = _power(mean, -0.5), _power(mean, 0.5)
    variations = shrink @ (hessians - mean) @ shrink
    others = (stretch @ covariance @ stretch, (variations @ variations).sum(0))
    return [torch.linalg.eigh(other)[1].T @ stretch for other in others]
