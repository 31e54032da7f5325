"""Linear coordinates in which samples have mean 0, variance 1 and, as far as may be, independent components."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from neuralfe.systems.curvature import hessians_at, matrix_power, shared_axes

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
        points = y[:: count // _POINTS + 1]
        hessians = hessians_at(lambda at: gradient((centre + spread * at).to(like)) * spread, points)
        noise, lowest = 0.05 + 0.05 * int(heavy.sum()), _cost(y, best)
        # The last candidate owes nothing to the samples' covariance, so it cannot overfit that.
        overfits = (2 * dim * dim / count,) * 2 + (2 * math.sqrt(dim / count),)
        for unmixing, overfit in zip(_candidates(hessians, covariance), overfits, strict=True):
            if (cost := _cost(y, unmixing)) < lowest - noise - min(overfit, overfits[0]):
                best, lowest = unmixing / (y @ unmixing.T).std(0)[:, None], cost
    return centre, spread[:, None] * torch.linalg.inv(best)


def _cost(y: Tensor, unmixing: Tensor) -> float:
    """Minus the mean log-likelihood of independent components, with entropies from spacings (Vasicek, 1976)."""
    ordered = (unmixing @ y.T).float().sort(1).values.T
    lag = math.isqrt(len(y)) // 2 + 1
    entropy = (ordered[lag:] - ordered[:-lag]).clamp(min=1e-12).log().mean(0).sum()
    return float(entropy - torch.linalg.slogdet(unmixing)[1])


def _candidates(hessians: Tensor, covariance: Tensor) -> list[Tensor]:
    """Unmixings: a whitening; the directions in which like wells lie apart; and the components of a product."""
    mean = hessians.mean(0)
    stretch = matrix_power(mean, 0.5)
    apart = torch.linalg.eigh(stretch @ covariance @ stretch)[1].T @ stretch
    return [matrix_power(covariance, -0.5), apart, shared_axes(hessians, mean)]
