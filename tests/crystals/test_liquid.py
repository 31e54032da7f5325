"""Liquids from ASE, against direct averages over uniform positions."""

import math

import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.harmonic import SpringCalculator
from pair_calculators import Pairs, bonded, by_insertion, ideal, soft
from scipy.optimize import minimize_scalar

import neuralfe as nfe
from neuralfe.crystals import liquid, sweep

KELVIN = 1000
KT = units.kB * KELVIN
SOFT = soft(4 * KT, 3.0, unlike=0.5)


def mixture(scale=1.0, stress=1.0):
    """Two species in a cell that is no box."""
    cell = scale * np.array([[7.0, 0, 0], [1.0, 7.2, 0], [-0.8, 0.6, 6.9]])
    return Atoms("Ar7Ne5", cell=cell, pbc=True, calculator=Pairs(SOFT, stress))


def exact(atoms, kelvin, samples=40_000):
    excess, error = by_insertion(atoms, SOFT, kelvin, samples)
    return ideal(atoms, kelvin) + excess, error


def assert_meets(value, stderr, reference, cap):
    assert stderr < cap and abs(value - reference[0]) < 4 * math.hypot(stderr, reference[1])


def test_a_mixture_in_a_skew_cell_has_the_ideal_gas_and_its_excess():
    result = nfe.free_energy(liquid(mixture(), temperature=KELVIN), evaluations=700, seed=0)
    assert result.reliable and result.energy_evaluations <= 700
    assert_meets(result.delta_f / KT, result.stderr / KT, exact(mixture(), KELVIN), cap=0.03)
    assert result.diagnostics["surrogate_error"] < 0.2  # A pair potential is fitted without holes in its soft core.
    assert result.diagnostics["per_atom"] == result.delta_f / 12 and result.draws(3, seed=0).shape == (3, 12, 3)


@pytest.fixture(scope="module")
def least():
    """Of β(F + PV) at 0.7 GPa, over the cell's scale."""
    scales = np.linspace(0.88, 1.04, 5)
    values = [exact(mixture(s), KELVIN)[0] + 0.7 * units.GPa * mixture(s).get_volume() / KT for s in scales]
    return minimize_scalar(np.polynomial.Polynomial.fit(scales, values, 3), bounds=(0.88, 1.04))


@pytest.mark.parametrize("stress", [1.0, None, -1.0], ids=["stress", "no stress", "stress of the wrong sign"])
@pytest.mark.long
def test_under_pressure_it_is_the_least_of_f_plus_pv(least, stress):
    result = nfe.free_energy(liquid(mixture(1.1, stress), temperature=KELVIN, pressure=0.7), evaluations=600, seed=0)
    assert result.reliable and str(result).startswith("G = ") and result.diagnostics["used_stress"] == (stress == 1)
    assert_meets(result.delta_f / KT, result.stderr / KT, (least.fun, 0.015), cap=0.05)
    assert result.diagnostics["volume"] == pytest.approx(mixture(least.x).get_volume(), rel=0.04)


def test_a_sweep_holds_f_itself_at_each_temperature_in_the_order_given():
    kelvins = [1400, 700, 1000]
    result = sweep(liquid(mixture(), temperature=300), kelvins, evaluations=1500, seed=0)
    profile = result.profile
    assert result.reliable and profile.at.tolist() == kelvins and result.delta_f == pytest.approx(profile.delta_f[-1])
    for kelvin, value, stderr in zip(kelvins, profile.delta_f, profile.stderr, strict=True):
        assert_meets(value / (units.kB * kelvin), stderr / (units.kB * kelvin), exact(mixture(), kelvin), cap=0.04)


@pytest.mark.parametrize("limit", [{"seconds": 4}, {"target_stderr": 0.1 * KT}], ids=["seconds", "a target"])
def test_without_a_count_of_evaluations_it_ends_right_or_flagged(limit):
    atoms = Atoms("Ar12", cell=[7, 7, 7], pbc=True, calculator=Pairs(SOFT))
    result = nfe.free_energy(liquid(atoms, temperature=KELVIN), seed=0, **limit)
    assert result.reliable or "seconds" in limit
    if result.reliable:
        assert_meets(result.delta_f / KT, result.stderr / KT, exact(atoms, KELVIN), cap=0.15)


class Wavy(Pairs):
    """Adds a term of all atoms at once, which no local potential imitates."""

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        phases = np.exp(2j * np.pi * atoms.get_scaled_positions()[:, 0])
        self.results["energy"] += 0.3 * KT * abs(phases.sum()) ** 2
        slope = 0.6 * KT * (phases.sum().conjugate() * 2j * np.pi * phases).real
        self.results["forces"] -= np.outer(slope, atoms.cell.reciprocal()[0])


def test_where_the_fit_is_poor_windows_make_up_for_it():
    atoms, noise = (
        Atoms("Ar12", cell=[9, 9, 9], pbc=True, calculator=Wavy(soft(0.3 * KT, 3.0))),
        np.random.default_rng(0),
    )
    x = noise.random((100_000, 12, 3))
    first, second = np.triu_indices(12, 1)
    r = 9 * np.linalg.norm((x[:, first] - x[:, second] + 0.5) % 1 - 0.5, axis=-1)
    weights = np.exp(-0.3 * ((1 - r / 3).clip(0) ** 3).sum(1) - 0.3 * abs(np.exp(2j * np.pi * x[..., 0]).sum(1)) ** 2)
    result = nfe.free_energy(liquid(atoms, temperature=KELVIN), evaluations=2800, seed=0)
    assert result.reliable and result.diagnostics["surrogate_error"] > 1.5 and result.diagnostics["windows"] > 2
    assert_meets(result.delta_f / KT, result.stderr / KT, (ideal(atoms, KELVIN) - np.log(weights.mean()), 0.005), 0.1)


def in_pytorch(defined_beyond=0.0):
    first, second = torch.triu_indices(16, 16, 1)

    def energy(x):
        gap = x[:, first] - x[:, second]
        r = (gap - 8 * (gap / 8).round()).norm(dim=-1)
        return (3 * (1 - r / 3).clamp(min=0).pow(3)).where(r > defined_beyond, math.nan).sum(-1)

    starts = 8 * torch.rand(50, 16, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    start = starts[energy(starts).nan_to_num(math.inf).argmin()]
    return nfe.State(energy, start=start, box=8.0, symmetries="translation")


def test_a_fluid_whose_energy_is_sometimes_nan_is_flagged():
    result = nfe.free_energy(in_pytorch(0.8), evaluations=500, seed=0)
    assert not result.reliable and "NaN" in " ".join([*result.warnings, result.diagnostics.get("failed_audit", "")])


def test_a_fluid_in_pytorch_takes_the_same_way_and_gives_the_plain_integral():
    result = nfe.free_energy(in_pytorch(), evaluations=700, seed=0)
    excess, error = by_insertion(Atoms("Ar16", cell=[8, 8, 8]), soft(3 * KT, 3.0), KELVIN, 40_000)
    assert result.reliable and "surrogate" in result.method
    assert_meets(result.delta_f, result.stderr, (excess - 48 * math.log(8), error), cap=0.03)


def argon(cells, side, pair):
    atoms = bulk("Ar", a=side, cubic=True).repeat(cells)
    atoms.calc = Pairs(pair)
    return atoms


def unmixed():
    def pair(r, same):
        return soft(3 * KT, 4.0, unlike=15)(r, same)

    return Atoms("Ar32Ne32", cell=[9, 9, 14], pbc=True, calculator=Pairs(pair))


def dimers():
    """Argon binds to neon, and to nothing else."""

    def pair(r, same):
        return np.where(same, soft(300 * KT, 5.0)(r, same), bonded(25 * KT, 1.5, 2.5)(r, same))

    return Atoms("Ar8Ne8", cell=[12, 12, 12], pbc=True, calculator=Pairs(pair))


@pytest.mark.parametrize(
    ("atoms", "pressure", "said"),
    [
        (argon(2, 4.2, bonded(2.2 * KT, 3.0, 4.2)), None, "a crystal, with the bond order"),
        (argon(2, 5.5, bonded(0.2 * KT, 3.0, 4.2)), 0.001, "a vapour"),
        (argon((2, 2, 4), 6.6, bonded(2.2 * KT, 3.0, 5.0)), None, "liquid beside vapour"),
        (unmixed(), None, "separated"),
        (dimers(), None, "never left their nearest neighbour"),
    ],
    ids=["freezes", "boils", "condenses", "separates", "molecules"],
)
def test_what_is_no_liquid_is_flagged_and_named(atoms, pressure, said):
    result = nfe.free_energy(liquid(atoms, temperature=KELVIN, pressure=pressure), evaluations=700, seed=0)
    assert not result.reliable and said in result.warnings[0] and result.interval == (-math.inf, math.inf)


def test_mistakes_are_named():
    held = mixture()
    held.calc = SpringCalculator(held.positions, 1.0)
    for call, said in [
        (lambda: liquid(mixture()[:4], temperature=300), "calculator"),
        (lambda: liquid(argon(1, 5.0, SOFT), temperature=300), "Repeat the cell"),
        (lambda: liquid(mixture(), temperature=300, pressure="high"), "GPa"),
        (lambda: liquid(mixture(), temperature=300, pressure=math.nan), "GPa"),
        (lambda: sweep(mixture(), [300]), r"liquid\(atoms"),
        (lambda: sweep(liquid(mixture(), temperature=300), 300), "list of temperatures"),
        (lambda: sweep(liquid(mixture(), temperature=300), [300, -1]), "kelvin"),
        (lambda: nfe.free_energy(liquid(held, temperature=300), evaluations=500), "external field"),
    ]:
        with pytest.raises(nfe.InputError, match=said):
            call()


@pytest.mark.parametrize("evaluations", [25, 60, 120])
def test_too_few_evaluations_are_flagged_and_kept_to(evaluations):
    result = nfe.free_energy(liquid(mixture(), temperature=KELVIN, pressure=0.7), evaluations=evaluations, seed=0)
    assert (
        not result.reliable and "Allow about" in " ".join(result.warnings) and result.energy_evaluations <= evaluations
    )
