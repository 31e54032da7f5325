"""Curved level sets at β = 1, whose profiles follow from a quadrature over one angle."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from neuralfe.systems.coordinate import CoordinateSystem

_ANGLES = (torch.arange(2000, dtype=torch.float64) + 0.5) * (2 * math.pi / 2000)


@dataclass(frozen=True)
class Charted:
    """`chart(z, φ)` gives points of the level set z, (angles, dim), and the log-density of δ(ξ − z)dy along φ."""

    system: CoordinateSystem
    chart: Callable[[Tensor, Tensor], tuple[Tensor, Tensor | float]]

    def points(self, z: Any) -> tuple[Tensor, Tensor]:
        """Quadrature points of one level set, and the logarithms of their Boltzmann weights."""
        y, log_area = self.chart(torch.as_tensor(z, dtype=torch.float64), _ANGLES)
        return y, log_area - self.system.energy(y)

    def profile(self, at: Any) -> Tensor:
        """F(z) − F(z₀) for each z of `at`."""
        log_q = torch.stack([self.points(z)[1].logsumexp(0) for z in [self.system.between[0], *at]])
        return log_q[0] - log_q[1:]


def radius(dim: int, **options: Any) -> Charted:
    """ξ = |y| in a harmonic well whose centre is off the origin."""

    def chart(r: Tensor, phi: Tensor) -> tuple[Tensor, Tensor]:
        y = torch.nn.functional.pad(r * torch.stack([phi.cos(), phi.sin()], -1), (0, dim - 2))
        return y, (dim - 1) * r.log() + (dim - 2) * phi.sin().abs().log()

    settings: dict[str, Any] = {
        "start": torch.ones(dim),
        "between": (0.6 * math.sqrt(dim), 1.5 * math.sqrt(dim)),
    } | options
    system = CoordinateSystem(lambda y: y.square().sum(-1) / 2 - y[:, 0], lambda y: y.norm(dim=-1), beta=1, **settings)
    return Charted(system, chart)


def _tilted_well(y: Tensor) -> Tensor:
    return y.square().sum(-1) / 2 - 0.5 * y[:, 0] + 0.3 * y[:, 0] * y[:, -1]


def _elliptic(y: Tensor) -> Tensor:
    return y[:, 0].square() / 4 + y[:, 1].square()


def _on_ellipse(z: Tensor, phi: Tensor) -> Tensor:
    return z.sqrt() * torch.stack([2 * phi.cos(), phi.sin()], -1)


def ellipse(**options: Any) -> Charted:
    """ξ = y₁²/4 + y₂², whose gradient's length varies twofold along each level set."""
    settings: dict[str, Any] = {"start": torch.ones(2), "between": (0.5, 2.5)} | options
    system = CoordinateSystem(_tilted_well, _elliptic, beta=1, **settings)
    return Charted(system, lambda z, phi: (_on_ellipse(z, phi), 0.0))


def two_coordinates(**options: Any) -> Charted:
    """ξ = (y₁²/4 + y₂², y₃ − y₁y₂/2), whose two gradients meet at a changing angle."""

    def coordinate(y: Tensor) -> Tensor:
        return torch.stack([_elliptic(y), y[:, 2] - y[:, 0] * y[:, 1] / 2], -1)

    def chart(z: Tensor, phi: Tensor) -> tuple[Tensor, float]:
        y = _on_ellipse(z[0], phi)
        return torch.cat([y, z[1] + y.prod(-1, keepdim=True) / 2], -1), 0.0

    settings: dict[str, Any] = {"start": torch.ones(3), "between": ((0.5, -0.5), (2.0, 1.0))} | options
    return Charted(CoordinateSystem(_tilted_well, coordinate, beta=1, **settings), chart)


def varying_diffusion(**options: Any) -> Charted:
    """The ellipse, with a noise matrix that depends on y and has three columns."""

    def sigma(y: Tensor) -> Tensor:
        across, up = y.unbind(-1)
        entries = [1.2 + 0.6 * up.sin(), 0.3 + 0 * up, 0.3 * across.cos(), 0 * up, 1 + 0.5 * across.tanh(), 0.2 * up]
        return torch.stack(entries, -1).reshape(-1, 2, 3)

    return ellipse(sigma=sigma, **options)
