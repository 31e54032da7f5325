"""The field's benchmarks for samplers. Each takes a standard normal distribution to e^{−U}, with V = (1 − λ)|x|²/2 +
λU.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Normal

from neuralfe.catalog.entry import Entry
from neuralfe.exact.quadrature import log_partition
from neuralfe.systems.alchemical import System

_LOG_GAUSSIAN = math.log(2 * math.pi) / 2


def from_gaussian(end: Callable[[Tensor], Tensor], dim: int, log_z: float) -> Entry:
    def energy(x: Tensor, lam: Tensor) -> Tensor:
        return (1 - lam) / 2 * x.square().sum(-1) + lam * end(x)

    return Entry(System(energy, beta=1.0, start=Normal(torch.zeros(dim), 1.0)), dim * _LOG_GAUSSIAN - log_z)


def many_well(wells: int, dim: int, separation: float) -> Entry:
    """`wells` coordinates with (x² − separation)², and the rest harmonic."""

    def well(x: Tensor) -> Tensor:
        return (x.square() - separation).square()

    def end(x: Tensor) -> Tensor:
        return well(x[:, :wells]).sum(-1) + x[:, wells:].square().sum(-1) / 2

    return from_gaussian(end, dim, wells * log_partition(well, -8, 8) + (dim - wells) * _LOG_GAUSSIAN)


def many_well_32(rotated: bool = False) -> Entry:
    """Sixteen pairs of a tilted double well and a harmonic one (Midgley et al., 2023); `rotated` hides their axes."""
    rotation = torch.linalg.qr(torch.randn(32, 32, dtype=torch.float64, generator=torch.Generator().manual_seed(0)))[0]

    def well(a: Tensor) -> Tensor:
        square = a.square()
        return square * (square - 6) - 0.5 * a

    def end(x: Tensor) -> Tensor:
        a, b = (x @ rotation.to(x) if rotated else x).unflatten(-1, (16, 2)).unbind(-1)
        return (well(a) + b.square() / 2).sum(-1)

    return from_gaussian(end, 32, 16 * (log_partition(well, -8, 8) + _LOG_GAUSSIAN))


def funnel(dim: int = 10) -> Entry:
    """Neal's (2003) funnel, normalised: x₁ ~ N(0, 9), and the rest N(0, e^{x₁})."""

    def end(x: Tensor) -> Tensor:
        neck, rest = x[:, 0], x[:, 1:].square().sum(-1)
        constant = math.log(3) + dim * _LOG_GAUSSIAN
        return neck.square() / 18 + (dim - 1) * neck / 2 + rest * (-neck).clamp(max=60).exp() / 2 + constant

    return from_gaussian(end, dim, 0.0)
