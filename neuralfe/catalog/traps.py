"""Systems on which a careless method is confident and wrong."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Binomial

from neuralfe.catalog.benchmarks import from_gaussian
from neuralfe.catalog.coupled_physics import JointedChain
from neuralfe.catalog.entry import Entry, by_quadrature
from neuralfe.catalog.small import example1, example1_energy
from neuralfe.catalog.target import normal_energy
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


def pulled_chain(bonds: int = 4, stiffness: float = 4000.0, force: float = 0.6) -> Entry:
    """A force is switched on at the end of a stiff chain. It starts straight, and is slow to coil."""
    chain = JointedChain(bonds, stiffness, force)

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        return chain.stretching(x) - lam * force * x[:, -1, 0]

    return Entry(System(energy, beta=1.0, start=chain.start), replace(chain, force=0.0).log_z - chain.log_z)


def spike_on_slab(dim: int = 20, width: float = 0.1, odds: float = 100.0) -> Entry:
    """A narrow Gaussian inside a wide one, with `odds` times its mass. Samples of the wide one never meet it."""

    def end(x: Tensor) -> Tensor:
        slab, spike = normal_energy(x, 0.0).sum(-1), normal_energy(x - width, math.log(width)).sum(-1)
        return -torch.logaddexp(-slab, math.log(odds) - spike)

    return from_gaussian(end, dim, math.log1p(odds))


def hard_rods(rods: int = 6, length: float = 10.0) -> Entry:
    """Tonks's gas: ordered points on a line grow into rods of length 1, so that the support shrinks."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        fits = (x.diff(dim=-1) >= lam).all(-1) & (x[:, 0] >= lam / 2) & (x[:, -1] <= length - lam / 2)
        return torch.where(fits, 0 * x[:, 0], math.inf)

    start = (torch.arange(rods) + 0.5) * length / rods
    return Entry(System(energy, beta=1.0, start=start), -rods * math.log1p(-rods / length))


def coin(tosses: int = 30, heads: int = 4) -> Entry:
    """The evidence of a coin's bias, 1/(tosses + 1). The likelihood raises an error outside its bounds."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        return -lam * Binomial(tosses, probs=x[:, 0], validate_args=True).log_prob(x.new_tensor(heads))

    return Entry(System(energy, beta=1.0, start=torch.tensor([0.5]), bounds=(0.0, 1.0)), math.log(tosses + 1))


def three_wells(depth: float = 10.0) -> Entry:
    """Three wells of unequal width in a plane. λ lifts the one with the start, and sinks the narrowest."""

    def energy(x: Tensor, lam: Tensor) -> Tensor:
        def well(a: float, b: float, width: float) -> Tensor:
            return (-((x[:, 0] - a).square() + (x[:, 1] - b).square()) / (2 * width**2)).exp()

        wells = (1 - 0.4 * lam) * well(-1.2, 0, 0.5) + 0.8 * well(1.2, 0, 0.4) + (0.6 + 0.5 * lam) * well(0, 1.6, 0.3)
        return 0.1 * x.square().sum(-1).square() - depth * wells

    grid = torch.linspace(-5, 5, 401, dtype=torch.float64)
    first, last = (-energy(torch.cartesian_prod(grid, grid), torch.tensor(lam)) for lam in (0.0, 1.0))
    system = System(energy, beta=1.0, start=torch.tensor([-1.2, 0.0]))
    return Entry(system, float(first.logsumexp(0) - last.logsumexp(0)))


FAULTS: dict[str, Callable[[], Entry]] = {
    "pulled-chain": pulled_chain,
    "spike-on-slab": spike_on_slab,
    "hard-rods": hard_rods,
    "coin": coin,
    "three-wells": three_wells,
}
