"""Lattices, chains and a gas whose coordinates act on each other, and whose ln Z is known all the same."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

from neuralfe.catalog.target import Target
from neuralfe.exact.quadrature import log_partition


def _midpoints(low: float, high: float, points: int) -> tuple[Tensor, float]:
    width = (high - low) / points
    return low + width * (torch.arange(points, dtype=torch.float64) + 0.5), width


def _log_transferred(weight: Tensor, transfer: Callable[[Tensor], Tensor], times: int) -> float:
    """ln Σ transferᵗⁱᵐᵉˢ(weight), rescaled on the way so that no length overflows."""
    log_scale = 0.0
    for _ in range(times):
        log_scale += math.log(weight.sum())
        weight = transfer(weight / weight.sum())
    return log_scale + math.log(weight.sum())


@dataclass(frozen=True)
class Phi4Ladder(Target):
    """Σ (φ² − 1)² − hφ over the sites of an open 2 × `length` ladder, and κ(φ − φ')²/2 over its bonds."""

    length: int = 24
    coupling: float = 2.0  # The correlation length is then ten rungs.
    field: float = 0.02

    def _rung(self, upper: Tensor, lower: Tensor) -> Tensor:
        wells = (upper.square() - 1).square() + (lower.square() - 1).square()
        return wells - self.field * (upper + lower) + self.coupling / 2 * (upper - lower).square()

    def energy(self, x: Tensor) -> Tensor:
        return self._rung(x[:, 0], x[:, 1]).sum(-1) + self.coupling / 2 * x.diff(dim=-1).square().sum((1, 2))

    @property
    def start(self) -> Tensor:
        return torch.ones(2, self.length)

    @property
    def reference(self) -> Normal:
        return Normal(torch.zeros(2, self.length), 1.0)

    @cached_property
    def log_z(self) -> float:
        grid, width = _midpoints(-3, 3, 120)
        rung = (-self._rung(grid[:, None], grid)).exp() * width**2
        rail = (-self.coupling / 2 * (grid[:, None] - grid).square()).exp()
        return _log_transferred(rung, lambda weight: rung * (rail @ weight @ rail), self.length - 1)


@dataclass(frozen=True)
class FrenkelKontorova(Target):
    """Σ k(xᵢ − xᵢ₋₁ − a)²/2 + V(1 − cos 2πxᵢ) with x₀ = 0: springs that do not fit the wells under them."""

    length: int = 32
    stiffness: float = 8.0
    spacing: float = 0.75
    depth: float = 1.5

    def _bond(self, gap: Tensor) -> Tensor:
        return self.stiffness / 2 * (gap - self.spacing).square()

    def _site(self, x: Tensor) -> Tensor:
        return self.depth * (1 - (2 * math.pi * x).cos())

    def energy(self, x: Tensor) -> Tensor:
        return self._bond(x[:, 0]) + self._bond(x.diff(dim=-1)).sum(-1) + self._site(x).sum(-1)

    @property
    def start(self) -> Tensor:
        return self.spacing * torch.arange(1.0, self.length + 1)

    @property
    def reference(self) -> Normal:
        return Normal(self.start, 0.5 * torch.arange(1.0, self.length + 1).sqrt())

    @cached_property
    def log_z(self) -> float:
        """Only x mod 1 matters to the next atom, so the operator acts on a circle, with the bond summed over images."""
        grid, width = _midpoints(0, 1, 64)
        site = (-self._site(grid)).exp() * width

        def wrapped(gap: Tensor) -> Tensor:
            return (-self._bond(gap[..., None] + torch.arange(-20, 21))).exp().sum(-1)

        operator = site[:, None] * wrapped(grid[:, None] - grid)
        return _log_transferred(site * wrapped(grid), operator.matmul, self.length - 1)


@dataclass(frozen=True)
class AngleChain(Target):
    """The open XY chain in a field: −J Σ cos(θᵢ − θᵢ₋₁) − h Σ cos θᵢ."""

    length: int = 30
    coupling: float = 3.0
    field: float = 0.2

    def energy(self, x: Tensor) -> Tensor:
        return -self.coupling * x.diff(dim=-1).cos().sum(-1) - self.field * x.cos().sum(-1)

    @property
    def start(self) -> Tensor:
        return torch.zeros(self.length)

    @property
    def box(self) -> float:
        return 2 * math.pi

    @property
    def reference(self) -> Uniform:
        return Uniform(self.start, self.box, validate_args=False)

    @cached_property
    def log_z(self) -> float:
        grid, width = _midpoints(0, self.box, 128)
        site = (self.field * grid.cos()).exp() * width
        operator = site[:, None] * (self.coupling * (grid[:, None] - grid).cos()).exp()
        return _log_transferred(site, operator.matmul, self.length - 1)


@dataclass(frozen=True)
class DysonGas(Target):
    """Σ xᵢ²/2 − 2γ Σ_{i<j} ln|xᵢ − xⱼ| on a line. Every order of the particles counts."""

    particles: int = 20
    gamma: float = 1.0

    def energy(self, x: Tensor) -> Tensor:
        first, second = torch.triu_indices(self.particles, self.particles, 1, device=x.device)
        # The floor keeps 0·∞ out of the reference's end, where two particles may coincide.
        gaps = (x[:, first] - x[:, second]).abs().clamp(min=1e-30)
        return x.square().sum(-1) / 2 - 2 * self.gamma * gaps.log().sum(-1)

    @property
    def start(self) -> Tensor:
        return torch.linspace(-1, 1, self.particles) * self.particles**0.5

    @property
    def reference(self) -> Normal:
        return Normal(torch.zeros(self.particles), (self.gamma * self.particles) ** 0.5)

    @cached_property
    def log_z(self) -> float:
        """Mehta's integral."""
        factors = (math.lgamma(1 + j * self.gamma) - math.lgamma(1 + self.gamma) for j in range(1, self.particles + 1))
        return self.particles / 2 * math.log(2 * math.pi) + sum(factors)


@dataclass(frozen=True)
class JointedChain(Target):
    """Beads in space, tied to the origin by bonds of k(r − 1)²/2. A force along the first axis pulls the last."""

    bonds: int = 10
    stiffness: float = 200.0
    force: float = 1.0

    def stretching(self, x: Tensor) -> Tensor:
        lengths = torch.cat([x[:, :1], x.diff(dim=1)], 1).norm(dim=-1)
        return self.stiffness / 2 * (lengths - 1).square().sum(-1)

    def energy(self, x: Tensor) -> Tensor:
        return self.stretching(x) - self.force * x[:, -1, 0]

    @property
    def start(self) -> Tensor:
        return torch.nn.functional.pad(torch.arange(1.0, self.bonds + 1)[:, None], (0, 2))

    @property
    def reference(self) -> Normal:
        return Normal(torch.zeros(self.bonds, 3), torch.arange(1.0, self.bonds + 1).sqrt()[:, None])

    @cached_property
    def log_z(self) -> float:
        """Bonds are independent, and the force averages to sinh(fr)/fr over a bond's directions."""

        def radial(r: Tensor) -> Tensor:
            pull = ((self.force * r).sinh() / (self.force * r)).log() if self.force else 0.0
            return self.stiffness / 2 * (r - 1).square() - (4 * math.pi * r.square()).log() - pull

        return self.bonds * log_partition(radial, 0, 1 + abs(self.force) / self.stiffness + 12 / self.stiffness**0.5)


@dataclass(frozen=True)
class PathIntegral(Target):
    """A ring of `beads` for two oscillators in V = (x² − 1)² + (y² − 1)² + c(x − y)²/2, with unit mass and ħ."""

    beads: int = 16
    step: float = 0.25  # In imaginary time.
    coupling: float = 1.0

    def _slice(self, x: Tensor, y: Tensor) -> Tensor:
        wells = (x.square() - 1).square() + (y.square() - 1).square()
        return self.step * (wells + self.coupling / 2 * (x - y).square())

    def energy(self, x: Tensor) -> Tensor:
        return self._slice(x[:, 0], x[:, 1]).sum(-1) + (x - x.roll(1, -1)).square().sum((1, 2)) / (2 * self.step)

    @property
    def start(self) -> Tensor:
        return torch.ones(2, self.beads)

    @property
    def reference(self) -> Normal:
        return Normal(torch.zeros(2, self.beads), 1.0)

    @cached_property
    def log_z(self) -> float:
        """The trace of the symmetric transfer operator's power."""
        grid, width = _midpoints(-3.4, 3.4, 34)
        spring = (-(grid[:, None] - grid).square() / (2 * self.step)).exp() * width
        half = (-self._slice(grid[:, None], grid) / 2).exp().flatten()
        values = torch.linalg.eigvalsh(half[:, None] * torch.kron(spring, spring) * half)
        return float(self.beads * values[-1].log() + (values / values[-1]).pow(self.beads).sum().log())
