"""The systems of the checkpoints in fixtures/format-1/learned, each with its exact free energy.

A checkpoint opens only for the energy that it was trained on, so none of these may change.
"""

import math

import numpy as np
import openmm
import torch
from scipy.integrate import quad
from scipy.special import i0
from skeletons import built

import neuralfe as nfe
from neuralfe import molecules

KT = 8.314462618e-3 * 300


def gaussian_two_ends():
    stiffness = torch.tensor([[2.0, 0.8, 0.0], [0.8, 1.0, -0.3], [0.0, -0.3, 4.0]])

    def energy(x, lam):
        return ((x @ stiffness.to(x)) * x).sum(-1) / 2 + lam * (x - 1).square().sum(-1)

    first = stiffness.double().numpy()
    last, pull = first + 2 * np.eye(3), np.full(3, 2.0)
    exact = math.log(np.linalg.det(last) / np.linalg.det(first)) / 2 + 3 - pull @ np.linalg.solve(last, pull) / 2
    return nfe.System(energy, beta=1.0, start=torch.zeros(3)), exact


def gaussian_mixture():
    def energy(x):
        return -torch.logaddexp(-(x - 2).square().sum(-1) / 2, -2 * (x + 2).square().sum(-1))

    start = torch.full((3,), 2.0, dtype=torch.float64)
    return nfe.State(energy, start=start), -math.log((2 * math.pi) ** 1.5 * (1 + 1 / 8))


def autoregressive_bounds():
    """Z = ∫ a³ e^{−a(1 + b)} da db, over a > 0 and 0 < b < 1."""

    def energy(x):
        return x[:, 0] * (1 + x[:, 1]) - 3 * x[:, 0].log()

    return nfe.State(energy, start=torch.tensor([2.0, 0.4]), bounds=([0, 0], [math.inf, 1])), -math.log(1.75)


def autoregressive_angles():
    """A chain of three rotors in a box of one turn, whose coupling doubles."""

    def energy(x, lam):
        return -x[:, 0].cos() - (1 + lam) * x.diff().cos().sum(-1)

    return nfe.System(energy, beta=1.0, start=torch.zeros(3), box=2 * math.pi), -2 * math.log(i0(2) / i0(1))


def washboard():
    def energy(x):
        return (x.square() / 2 - 2 * (2 * math.pi * x).cos()).sum(-1)

    each = quad(lambda x: math.exp(2 * math.cos(2 * math.pi * x) - x * x / 2), -9, 9, limit=200)[0]
    return nfe.State(energy, start=torch.zeros(3)), -3 * math.log(each)


def _with_another_bond(molecule, atom):
    """Without pair forces, the length of the bond to a terminal `atom` is independent of all else."""
    for index in reversed(range(molecule.system.getNumForces())):
        if isinstance(molecule.system.getForce(index), openmm.NonbondedForce):
            molecule.system.removeForce(index)
    other = molecules.Molecule.from_openmm(molecule.system, molecule.positions, molecule.topology)
    bonds = next(force for force in other.system.getForces() if isinstance(force, openmm.HarmonicBondForce))
    index = next(k for k in range(bonds.getNumBonds()) if atom in bonds.getBondParameters(k)[:2])
    *pair, rest, k = bonds.getBondParameters(index)
    bonds.setBondParameters(index, *pair, 1.1 * rest, 2 * k)
    first, last = ((r * r + KT / s) / s**0.5 for r, s in ((rest._value, k._value), (1.1 * rest._value, 2 * k._value)))
    return molecules.alchemical_system(molecule, other, temperature=300), KT * math.log(first / last)


def molecule_rotor():
    return _with_another_bond(molecules.dichloroethane(), 0)


def molecule_ring():
    return _with_another_bond(built("FC1COCO1"), 0)


def functional():
    """At t = 1 the path is a standard normal, and the mean of e^{−(x − 3)²} over it is e^{−3}/√3."""
    system = nfe.PathFunctional(
        lambda x, t: x.new_zeros(len(x)),
        beta=2.0,
        start=torch.zeros(1),
        duration=1.0,
        steps=20,
        terminal_cost=lambda x: (x - 3).square().sum(-1),
    )
    return system, (3 + math.log(3) / 2) / 2


SYSTEMS = {
    build.__name__.replace("_", "-"): build
    for build in (
        gaussian_two_ends,
        gaussian_mixture,
        autoregressive_bounds,
        autoregressive_angles,
        washboard,
        molecule_rotor,
        molecule_ring,
    )
}
