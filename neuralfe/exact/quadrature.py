"""Partition functions in one dimension."""

from collections.abc import Callable

import torch
from torch import Tensor


def log_partition(reduced: Callable[[Tensor], Tensor], low: float, high: float, points: int = 200_000) -> float:
    """ln ∫ e^{−reduced(x)} dx by the midpoint rule, which converges geometrically for a smooth, decaying integrand."""
    width = (high - low) / points
    x = low + width * (torch.arange(points, dtype=torch.float64) + 0.5)
    return float((-reduced(x)).logsumexp(0) + torch.tensor(width, dtype=torch.float64).log())
