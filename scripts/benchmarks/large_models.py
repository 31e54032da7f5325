"""States of hundreds to thousands of coordinates, for `large_states.py`."""

import math
from dataclasses import dataclass

import torch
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
OTHERS: dict[str, Target] = {"springs": Springs(), "long-ladder": Phi4Ladder(length=5000)}
