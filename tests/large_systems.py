"""Lattices and chains, each with its exact F. Fixtures were saved for most, so their energies must stay."""

import math

import torch
from scipy.special import i0e, iv
from torch.nn.functional import normalize

import neuralfe as nfe

LOG_2PI = math.log(2 * math.pi)


def springs(sites):
    """Between fixed ends, listed in a random order and in units that span four decades. Also its F."""
    generator = torch.Generator().manual_seed(0)
    order, units = torch.randperm(sites, generator=generator), 10 ** (4 * torch.rand(sites, generator=generator) - 2)

    def energy(x):
        return torch.nn.functional.pad((x / units)[:, order], (1, 1)).diff(dim=1).square().sum(1) / 2

    exact = (math.log(sites + 1) - sites * LOG_2PI) / 2 - float(units.double().log().sum())
    return nfe.State(energy, start=torch.zeros(sites)), exact


def warped_field(side=9):
    """A free field on a torus, seen through x = sinh(y). A site needs more parents than a network takes."""

    def energy(x):
        y = x.asinh()
        bonds = (y - y.roll(1, 1)).square() + (y - y.roll(1, 2)).square()
        return (bonds + y.square() + x.square().log1p()).sum((1, 2)) / 2

    line = 2 - 2 * (2 * math.pi * torch.arange(side).double() / side).cos()
    return nfe.State(energy, start=torch.zeros(side, side)), float(
        ((1 + line + line[:, None]).log() - LOG_2PI).sum()
    ) / 2


def gauge_field(side=6, coupling=2.0):
    """Compact U(1) on a torus, whose Z is a sum over characters."""

    def energy(x):
        return -coupling * (x[:, 0] + x[:, 1].roll(-1, 1) - x[:, 0].roll(-1, 2) - x[:, 1]).cos().sum((1, 2))

    log_z = 2 * side**2 * LOG_2PI + math.log((iv(range(-20, 21), coupling) ** side**2).sum())
    return nfe.State(energy, start=torch.zeros(2, side, side), box=2 * math.pi), -log_z


def frustrated_ladder(length=36, flux=0.7):
    """Two rows of spins with a flux through each square. Its Z is by the transfer matrix of a rung's angle."""

    def energy(x):
        return -(x.diff(dim=1) + flux * torch.tensor([0.0, 1.0])).cos().sum((1, 2)) - x.diff(dim=2).cos().sum((1, 2))

    rung = 2 * math.pi * torch.arange(64).double() / 64
    weights = rung.cos().exp() / 64
    transfer = weights[:, None] * torch.special.i0(2 * ((rung[:, None] - rung + flux) / 2).cos())
    log_z = 2 * length * LOG_2PI + float((transfer.matrix_power(length - 1) @ weights).sum().log())
    return nfe.State(energy, start=torch.zeros(length, 2), box=2 * math.pi), -log_z


def stiff_chain(bonds=4, stiffness=200.0, bending=8.0, twisting=1.5):
    """From the origin, with a term for each length, angle and dihedral."""

    def energy(x):
        steps = x.diff(dim=1, prepend=0 * x[:, :1])
        along = normalize(steps, dim=-1)
        across = normalize(torch.linalg.cross(along[:, 1:], along[:, :-1]), dim=-1)
        bends, twists = ((1 - (part[:, 1:] * part[:, :-1]).sum(-1)).sum(1) for part in (along, across))
        return stiffness / 2 * (steps.norm(dim=-1) - 1).square().sum(1) + bending * bends + twisting * twists

    log_z = bonds * math.log(math.sqrt(2 * math.pi / stiffness) * (1 + 1 / stiffness)) + math.log(4 * math.pi)
    log_z += (bonds - 1) * math.log(2 * math.pi * -math.expm1(-2 * bending) / bending)
    start = torch.arange(1.0, bonds + 1)[:, None] ** torch.tensor([1.0, 2.0, 3.0]) / torch.tensor([1.0, 20.0, 200.0])
    return nfe.State(energy, start=start), -log_z - (bonds - 2) * math.log(i0e(twisting))


SAVED = {
    "sparse-gaussian": lambda: springs(140),
    "autoregressive-sparse": warped_field,
    "staples": lambda: gauge_field(side=3),
    "hinged": stiff_chain,
}
