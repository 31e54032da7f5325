"""Systems on which a careless method is confident and wrong."""

import math

import torch
from torch import Tensor

from neuralfe.catalog.entry import Entry, by_quadrature
from neuralfe.catalog.small import example1, example1_energy
from neuralfe.systems.alchemical import System


def hidden_well(barrier: float = 15.0) -> Entry:
    """A second well sinks from far above the first to 3 kT below it, and a barrier stands between them throughout."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        return (barrier * (x**2 - 1) ** 2 + (12 - 15 * lam) * torch.sigmoid(12 * (x - 0.3))).sum(-1)

    system = System(energy, beta=1.0, start=torch.tensor([-1.0]))
    return Entry(system, by_quadrature(system, -4, 4))


def two_wells(barrier: float = 15.0) -> Entry:
    """The first state has two wells, and the start lies in the one that ends up deeper."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        return (barrier * (x**2 - 1) ** 2 + (3 * lam - 0.5) * x).sum(-1)

    system = System(energy, beta=1.0, start=torch.tensor([-1.0]))
    return Entry(system, by_quadrature(system, -4, 4))


def wall() -> Entry:
    """A harmonic well is pushed into a hard wall at 0."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        return torch.where(x > 0, (x - 1 + 2 * lam).square() / 2, math.inf).sum(-1)

    system = System(energy, beta=1.0, start=torch.tensor([1.0]))
    return Entry(system, by_quadrature(system, 0, 12))


def rescaled_example1(length: float, unit: float, offset: float = 0.0, dtype: torch.dtype = torch.float32) -> Entry:
    """Example 1 with lengths times `length`, energies times `unit`, and `offset` added to the energy."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        return unit * example1_energy(x / length, lam) + offset

    exact = example1().exact
    assert exact is not None
    return Entry(System(energy, beta=5 / unit, start=torch.tensor([-length], dtype=dtype)), unit * exact)
