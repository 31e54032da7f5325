"""A system together with its answer."""

from dataclasses import dataclass

import torch

from neuralfe.exact.quadrature import log_partition
from neuralfe.systems.problem import Problem


@dataclass(frozen=True)
class Entry:
    system: Problem
    exact: float | None = None  # ΔF. No estimator sees it.


def by_quadrature(system: Problem, low: float, high: float, lam: float | None = None) -> float:
    """F(lam) − F(λ₀) of a system in one dimension that lives on [low, high]; by default, ΔF."""
    ends = system.between[0], system.between[1] if lam is None else torch.tensor(lam, dtype=torch.float64)
    first, last = (log_partition(lambda x, end=end: system.reduced(x[:, None], end), low, high) for end in ends)  # type: ignore[misc]
    return (first - last) / system.beta
