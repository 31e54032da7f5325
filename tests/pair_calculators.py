"""Quick calculators whose free energies can be had without this library."""

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator


class Pairs(Calculator):
    """`pair(r, same species)` gives u and u′, between nearest images. `stress` scales the true one; None hides it."""

    implemented_properties = ("energy", "forces", "stress")

    def __init__(self, pair, stress=1.0):
        super().__init__()
        self.pair, self.stress = pair, stress

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        fractions = atoms.get_scaled_positions()
        fractions = fractions - fractions[:, None]
        gap, apart = (fractions - fractions.round()) @ atoms.cell.array, ~np.eye(len(atoms), dtype=bool)
        r = np.where(apart, np.linalg.norm(gap, axis=-1), 1.0)
        value, slope = self.pair(r, atoms.numbers == atoms.numbers[:, None])
        pull = (apart * slope / r)[..., None] * gap
        self.results = {"energy": (apart * value).sum() / 2, "forces": pull.sum(1)}
        if self.stress is not None:
            stress = np.einsum("ija,ijb->ab", pull, gap) / 2 / atoms.get_volume()
            self.results["stress"] = self.stress * stress[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]


def soft(height, radius, unlike=1.0):
    def pair(r, same):
        depth, own = (1 - r / radius).clip(0), height * np.where(same, 1.0, unlike)
        return own * depth**3, -3 * own * depth**2 / radius

    return pair


def bonded(depth, rest, reach):
    """A Morse well that fades out at `reach`."""

    def pair(r, same):
        decay, rest_of_way = np.exp(-4.5 * (r / rest - 1)), (1 - (r / reach) ** 6).clip(0)
        well, slope = depth * decay * (decay - 2), -9 * depth / rest * decay * (decay - 1)
        return well * rest_of_way**2, slope * rest_of_way**2 - 12 * well * rest_of_way * r**5 / reach**6

    return pair


def by_insertion(atoms, pair, kelvin, samples, seed=0):
    """βF in excess of the ideal gas's, and its error: the mean of e^(−βU) over uniform positions."""
    noise, beta, means = np.random.default_rng(seed), 1 / (units.kB * kelvin), []
    first, second = np.triu_indices(len(atoms), 1)
    for _ in range(20):
        fractions = noise.random((samples // 20, len(atoms), 3))
        gap = fractions[:, first] - fractions[:, second]
        r = np.linalg.norm((gap - gap.round()) @ atoms.cell.array, axis=-1)
        means.append(np.exp(-beta * pair(r, atoms.numbers[first] == atoms.numbers[second])[0].sum(1)).mean())
    return -np.log(np.mean(means)), np.std(means, ddof=1) / np.mean(means) / 20**0.5


def ideal(atoms: Atoms, kelvin):
    """βF of the ideal gas, in SI units."""
    lengths = units._hplanck / np.sqrt(2 * np.pi * atoms.get_masses() * units._amu * units._k * kelvin)
    orders = sum(np.log(np.arange(1, count + 1)).sum() for count in np.bincount(atoms.numbers))
    return orders + np.log(lengths**3 / (atoms.get_volume() * 1e-30)).sum()
