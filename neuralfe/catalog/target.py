"""A density whose normalising constant is known, posed as one state or as a change from a reference."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, Uniform

from neuralfe.catalog.entry import Entry
from neuralfe.systems.alchemical import System

if TYPE_CHECKING:
    from neuralfe.systems.state import State

LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def normal_energy(x: Tensor, log_sd: Tensor | float) -> Tensor:
    """−ln N(x; 0, sd²), entry by entry."""
    precision = (-log_sd).exp() if isinstance(log_sd, Tensor) else math.exp(-log_sd)
    return (x * precision).square() / 2 + log_sd + LOG_ROOT_2PI


@dataclass(frozen=True)
class Target(ABC):
    """Z = ∫ e^{−energy(x)} dx, in kT. A Bayesian model's energy includes its normalised prior, so Z is its evidence."""

    @abstractmethod
    def energy(self, x: Tensor) -> Tensor:
        """(paths,), for x of shape (paths, *start.shape)."""

    @property
    @abstractmethod
    def start(self) -> Tensor:
        """One configuration, such as a user would write down."""

    @property
    @abstractmethod
    def log_z(self) -> float:
        """Exact, and owing nothing to sampling."""

    @property
    def bounds(self) -> tuple[Any, Any] | None:
        return None

    @property
    def box(self) -> float | None:
        return None

    @property
    def reference(self) -> Distribution | None:
        """The reference, if its coordinates are independent. Otherwise override `reference_energy`."""
        return None

    def reference_energy(self, x: Tensor) -> Tensor:
        """−ln of a normalised density: the prior, where there is one."""
        reference = self.reference
        if isinstance(reference, Uniform):
            return (reference.high.to(x) - reference.low.to(x)).log().sum().expand(len(x))
        assert isinstance(reference, Normal)
        return normal_energy(x - reference.loc.to(x), reference.scale.to(x).log()).flatten(1).sum(-1)

    def path_energy(self, x: Tensor, lam: Tensor) -> Tensor:
        """(1 − λ)·reference + λ·energy, between hard walls at the bounds."""
        energy = (1 - lam) * self.reference_energy(x) + lam * self.energy(x)
        if self.bounds is None:
            return energy
        return torch.where(((x >= self.bounds[0]) & (x <= self.bounds[1])).flatten(1).all(-1), energy, math.inf)

    def system(self) -> Entry:
        """From the reference to the target, so that ΔF = −ln Z."""
        # Angles are never wrapped, and a `Uniform` has no density beyond one period.
        start = self.start if self.reference is None or self.box else self.reference
        return Entry(System(self.path_energy, beta=1.0, start=start, box=self.box), -self.log_z)

    def state(self) -> "State":
        from neuralfe.systems.state import State  # The benchmark also loads this file into a release without it.

        return State(self.energy, start=self.start, bounds=self.bounds, box=self.box)
