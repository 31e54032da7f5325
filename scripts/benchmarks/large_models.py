"""States of hundreds to thousands of coordinates, for `large_states.py`."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from neuralfe.catalog.coupled_physics import AngleChain, DysonGas, JointedChain, Phi4Ladder
from neuralfe.catalog.coupled_statistics import NoisyWalk
from neuralfe.catalog.target import Target


def _bonds(field: Tensor) -> Tensor:
    """Σ (φ − φ')²/2 over the bonds of a periodic square lattice."""
    return sum((field - field.roll(1, axis)).square().sum((1, 2)) for axis in (1, 2)) / 2


@dataclass(frozen=True)
class WarpedField(Target):
    """A free field y with a `mass`, seen through x = sinh(y) at each site."""

    side: int = 32
    mass: float = 0.5

    def energy(self, x: Tensor) -> Tensor:
        y = x.asinh()
        return _bonds(y) + ((self.mass * y).square() + x.square().log1p()).sum((1, 2)) / 2

    @property
    def start(self) -> Tensor:
        return torch.zeros(self.side, self.side)

    @property
    def log_z(self) -> float:
        line = 2 - 2 * (2 * math.pi * torch.arange(self.side).double() / self.side).cos()
        return float((2 * math.pi / (self.mass**2 + line + line[:, None])).log().sum()) / 2


@dataclass(frozen=True)
class Phi4Square(Target):
    """Σ (φ² − 1)² and κ(φ − φ')²/2 on a periodic square. It orders at about κ = 0.6, and ln Z is not known."""

    side: int = 16
    coupling: float = 0.58

    def energy(self, x: Tensor) -> Tensor:
        return self.coupling * _bonds(x) + (x.square() - 1).square().sum((1, 2))

    @property
    def start(self) -> Tensor:
        return torch.ones(self.side, self.side)

    @property
    def log_z(self) -> float:
        return math.nan


@dataclass(frozen=True)
class Springs(Target):
    """Unit springs in a line between two fixed ends."""

    sites: int = 1000

    def energy(self, x: Tensor) -> Tensor:
        return (x.diff(dim=1).square().sum(1) + x[:, 0].square() + x[:, -1].square()) / 2

    @property
    def start(self) -> Tensor:
        return torch.zeros(self.sites)

    @property
    def log_z(self) -> float:
        return (self.sites * math.log(2 * math.pi) - math.log(self.sites + 1)) / 2


@dataclass(frozen=True)
class GaugeField(Target):
    """Compact U(1) on a periodic square, with Wilson's action. Z is a sum over characters."""

    side: int = 16
    coupling: float = 2.0
    box = 2 * math.pi

    def energy(self, x: Tensor) -> Tensor:
        return -self.coupling * (x[:, 0] + x[:, 1].roll(-1, 1) - x[:, 0].roll(-1, 2) - x[:, 1]).cos().sum((1, 2))

    @property
    def start(self) -> Tensor:
        return torch.zeros(2, self.side, self.side)

    @property
    def log_z(self) -> float:
        characters = self.side**2 * np.log(special.iv(range(-20, 21), self.coupling))
        return 2 * self.side**2 * math.log(2 * math.pi) + float(special.logsumexp(characters))


@dataclass(frozen=True)
class StiffChain(Target):
    """A worm-like chain in space, from the origin."""

    bonds: int = 100
    stiffness: float = 200.0
    bending: float = 8.0

    def energy(self, x: Tensor) -> Tensor:
        steps = x.diff(dim=1, prepend=0 * x[:, :1])
        lengths = steps.norm(dim=-1)
        cosines = (steps[:, 1:] * steps[:, :-1]).sum(-1) / (lengths[:, 1:] * lengths[:, :-1])
        return self.stiffness / 2 * (lengths - 1).square().sum(1) + self.bending * (1 - cosines).sum(1)

    @property
    def start(self) -> Tensor:
        return torch.arange(1.0, self.bonds + 1)[:, None] * torch.eye(3)[0]

    @property
    def log_z(self) -> float:
        length = math.sqrt(2 * math.pi / self.stiffness) * (1 + 1 / self.stiffness)
        turn = -2 * math.pi * math.expm1(-2 * self.bending) / self.bending
        return self.bonds * math.log(length * turn) + math.log(4 * math.pi / turn)


@dataclass(frozen=True)
class CoulombCluster(Target):
    """Ginibre's gas: like charges in a plane, in a harmonic trap."""

    charges: int = 50

    def energy(self, x: Tensor) -> Tensor:
        first, second = torch.triu_indices(self.charges, self.charges, 1)
        return x.square().sum((1, 2)) - (x[:, first] - x[:, second]).square().sum(-1).log().sum(-1)

    @property
    def start(self) -> Tensor:
        return torch.randn(self.charges, 2, generator=torch.Generator().manual_seed(0)) * self.charges**0.5 / 2

    @property
    def log_z(self) -> float:
        return sum(math.log(math.pi) + math.lgamma(k + 2) for k in range(self.charges))


LISTED: dict[str, Target] = {
    "phi4-ladder": Phi4Ladder(length=240),
    "angle-chain": AngleChain(length=500),
    "jointed-chain": JointedChain(bonds=100),
    "noisy-walk": NoisyWalk(steps=1000),
    "dyson-gas": DysonGas(particles=100),
    "warped-field": WarpedField(),
    "phi4-16": Phi4Square(),
    "phi4-32": Phi4Square(side=32),
}
OTHERS: dict[str, Target] = {
    "springs": Springs(),
    "long-ladder": Phi4Ladder(length=5000),
    "gauge-field": GaugeField(),
    "stiff-chain": StiffChain(),
    "coulomb-cluster": CoulombCluster(),
}
