"""Linear coordinates in which samples have mean 0, variance 1 and, as far as may be, independent components."""

import math

import torch
from torch import Tensor

LARGEST_DENSE = 128  # Above this dimension, linear maps are diagonal.


def fit_frame(x: Tensor) -> tuple[Tensor, Tensor]:
    """`centre`, (dim,), and `matrix`, with x = centre + matrix·y; in float64.

    The matrix is (dim, dim), or its diagonal above LARGEST_DENSE dimensions. Of the user's own axes, their symmetric
    whitening and independent components, it takes the first whose independent marginals explain the samples as well as
    any later one's, to within what noise allows.
    """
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
        values, vectors = torch.linalg.eigh(inner.T @ inner / count)
        whitening = (vectors * values.clamp(min=1e-12).rsqrt()) @ vectors.T
        noise, lowest = 0.05 + 2 * dim * dim / count + 0.05 * int(heavy.sum()), _cost(y, best)
        for unmixing in (whitening, _independent_components(inner @ whitening) @ whitening):
            if (cost := _cost(y, unmixing)) < lowest - noise:
                best, lowest = unmixing, cost
    return centre, spread[:, None] * torch.linalg.inv(best)


def _cost(y: Tensor, unmixing: Tensor) -> float:
    """Minus the mean log-likelihood of independent components, with entropies from spacings (Vasicek, 1976)."""
    ordered = (unmixing @ y.T).float().sort(1).values.T
    lag = math.isqrt(len(y)) // 2 + 1
    entropy = (ordered[lag:] - ordered[:-lag]).clamp(min=1e-12).log().mean(0).sum()
    return float(entropy - torch.linalg.slogdet(unmixing)[1])


def _independent_components(white: Tensor) -> Tensor:
    """The rotation that makes whitened samples least Gaussian, by Hyvärinen's symmetric FastICA."""
    white = white.float()
    rotation = torch.eye(white.shape[1]).to(white)
    for done in range(100):
        projected = white @ rotation.T
        bell = (-projected.square() / 2).exp()
        update = (projected * bell).T @ white / len(white)
        update -= ((1 - projected.square()) * bell).mean(0)[:, None] * rotation
        left, _, right = torch.linalg.svd(update)
        rotation, previous = left @ right, rotation
        # Gaussian components have no direction to settle on, so only the others are waited for.
        marked = (bell.mean(0) - 0.5**0.5).abs() > 0.015
        if done >= (10 if marked.any() else 25) and ((rotation * previous).sum(-1).abs()[marked] > 1 - 1e-5).all():
            break
    return rotation.double()
