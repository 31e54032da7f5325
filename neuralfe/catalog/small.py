"""Alchemical changes in a few dimensions."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal

from neuralfe.catalog.entry import Entry, by_quadrature
from neuralfe.systems.alchemical import System


def example1_energy(x: Tensor, lam: Tensor) -> Tensor:
    return ((1 - lam) * (x + 1) ** 2 / 2 + lam * ((x**2 - 1) ** 2 / 4 - 0.4 * x)).sum(-1)


def example1() -> Entry:
    """Example 1 of Hartmann, Schütte and Zhang: a harmonic well becomes a double well with a deeper far side."""
    system = System(example1_energy, beta=5.0, start=Normal(torch.tensor([-1.0]), 5**-0.5))
    return Entry(system, by_quadrature(system, -8, 8))


def harmonic(distance: float = 3.0, stiffening: float = 10.0, dim: int = 1) -> Entry:
    """A well that moves by `distance` along each axis while its stiffness grows from 1 to `stiffening`."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        return (1 + (stiffening - 1) * lam) * (x - distance * lam).square().sum(-1) / 2

    return Entry(System(energy, beta=1.0, start=Normal(torch.zeros(dim), 1.0)), dim * math.log(stiffening) / 2)


def quartic(duration: float = 1.0) -> Entry:
    """Sun's (2003) double well, 64 kT deep, whose two wells merge."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        return (x**4 - 16 * (1 - lam) * x**2).sum(-1)

    system = System(energy, beta=1.0, start=torch.tensor([math.sqrt(8)]), duration=duration)
    return Entry(system, by_quadrature(system, -6, 6))


def chain(springs: int = 10, stiffness: float = 4.0, length: float = 8.0) -> Entry:
    """Beads on springs in a row. One end is fixed at 0, and the other is pulled to `length`."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        inner = x.diff(dim=-1).square().sum(-1)
        return stiffness / 2 * (x[:, 0].square() + inner + (lam - x[:, -1]).square())

    system = System(energy, beta=1.0, start=torch.zeros(springs - 1), between=(0.0, length))
    return Entry(system, stiffness * length**2 / (2 * springs))


def ring(sites: int = 10, coupling: float = 0.5) -> Entry:
    """Copies of Example 1 in a ring, with springs between neighbours. Z is the trace of a transfer matrix's power."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        return example1_energy(x, lam) + coupling / 2 * (x - x.roll(1, -1)).square().sum(-1)

    def log_z(lam: float) -> float:
        grid = torch.linspace(-4, 4, 401, dtype=torch.float64)[:, None]
        site = example1_energy(grid, grid.new_tensor(lam))
        transfer = (-5 * ((site[:, None] + site) / 2 + coupling / 2 * (grid - grid.T).square())).exp()
        return float(torch.linalg.eigvalsh(transfer).pow(sites).sum().log())

    return Entry(System(energy, beta=5.0, start=-torch.ones(sites)), (log_z(0.0) - log_z(1.0)) / 5)


def turned_wells(dim: int = 20) -> Entry:
    """Independent harmonic wells become double wells of unlike tilts, along axes that are turned at random."""
    axes = torch.linalg.qr(torch.randn(dim, dim, generator=torch.Generator().manual_seed(0), dtype=torch.float32))[0]
    tilts = torch.linspace(-0.3, 0.5, dim, dtype=torch.float32)

    def each(y: Tensor, lam: Tensor) -> Tensor:
        return torch.lerp((y + 0.5).square(), (y.square() - 1).square() / 2 - tilts.to(y) * y, lam.to(y))

    grid = torch.linspace(-6, 6, 1201, dtype=torch.float64)[:, None]
    first, last = (float((-2 * each(grid, torch.tensor(lam))).logsumexp(0).sum()) for lam in (0.0, 1.0))
    system = System(lambda x, lam: each(x @ axes.to(x), lam).sum(-1), beta=2.0, start=-0.5 * axes.sum(1))
    return Entry(system, (first - last) / 2)
