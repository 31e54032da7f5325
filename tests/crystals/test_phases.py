"""Crystals under pressure, sweeps, transitions, what the phonons add, and the commands."""

import json
import math

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from click.testing import CliRunner
from pair_calculators import Pairs, bonded
from scipy.optimize import minimize

import neuralfe as nfe
from neuralfe.cli import main
from neuralfe.crystals import crystal, liquid, sweep, transition

PAIR = bonded(0.3, 3.1, 4.0)


def solid(side=4.22, cells=2, pair=PAIR, stress=1.0):
    atoms = bulk("Ar", a=side, cubic=True).repeat(cells)
    atoms.calc = Pairs(pair, stress)
    return atoms


def harmonic(atoms, kelvin):
    return nfe.free_energy(crystal(atoms, temperature=kelvin), evaluations=120, seed=0).diagnostics


@pytest.mark.long
def test_a_sweep_at_fixed_cell_meets_the_harmonic_windows():
    result = sweep(crystal(solid(), temperature=1), [500, 800], evaluations=1500, seed=0)
    assert result.reliable
    for kelvin, value, stderr in zip(result.profile.at, result.profile.delta_f, result.profile.stderr, strict=True):
        other = nfe.free_energy(crystal(solid(), temperature=kelvin), evaluations=1200, seed=0)
        assert abs(value - other.delta_f) < 4 * math.hypot(stderr, other.stderr) < 0.4 * units.kB * kelvin


@pytest.mark.long
def test_an_alloy_of_five_elements_in_a_cell_so_thin_that_atoms_meet_their_own_images():
    atoms = bulk("Cu", a=3.8, cubic=True).repeat((2, 1, 1))
    atoms.symbols, atoms.calc = "Cu2Pd2NiAuPtCu", EMT()
    result = sweep(crystal(atoms, temperature=1), [400], evaluations=600, seed=0)
    other = nfe.free_energy(crystal(atoms, temperature=400), evaluations=1200, seed=0)
    assert result.reliable and other.reliable
    assert abs(result.delta_f - other.delta_f) < 4 * math.hypot(result.stderr, other.stderr) < 0.4 * units.kB * 400


@pytest.mark.parametrize("stress", [1.0, None])
def test_a_cold_crystal_under_pressure_finds_the_cell_of_the_quasi_harmonic_minimum(stress):
    kelvin, pressure, sides = 20, 1.0, np.linspace(4.15, 4.21, 5)
    values = [harmonic(solid(a), kelvin)["harmonic"] + pressure * units.GPa * (2 * a) ** 3 for a in sides]
    least = minimize(
        lambda a: np.polynomial.Polynomial.fit(sides, values, 4)(a[0]), [4.18], method="Nelder-Mead", tol=1e-9
    )
    atoms = solid(stress=stress)
    atoms.set_cell(atoms.cell @ [[1.01, 0.01, 0], [0.01, 0.99, 0], [0, 0, 1]], scale_atoms=True)
    result = nfe.free_energy(crystal(atoms, temperature=kelvin, pressure=pressure), evaluations=900, seed=0)
    kt = units.kB * kelvin
    # Anharmonicity adds about 0.03 kT.
    assert result.reliable and abs(result.delta_f - least.fun) < 4 * result.stderr + 0.05 * kt < 0.5 * kt
    cell = np.array(result.diagnostics["cell"])
    np.testing.assert_allclose(cell @ cell.T / (2 * least.x[0]) ** 2, np.eye(3), atol=2e-3)


@pytest.mark.long
def test_a_sweep_under_pressure_meets_a_single_temperature():
    result = sweep(crystal(solid(), temperature=1, pressure=1), [400, 700], evaluations=1500, seed=0)
    alone = nfe.free_energy(crystal(solid(), temperature=700, pressure=1), evaluations=600, seed=0)
    assert (
        result.reliable and alone.reliable and result.diagnostics["volumes"][0] < 0.995 * result.diagnostics["volume"]
    )
    assert abs(result.delta_f - alone.delta_f) < 4 * math.hypot(result.stderr, alone.stderr) < 0.5 * units.kB * 700


def test_a_sweep_keeps_the_temperatures_below_the_one_at_which_the_crystal_is_lost():
    result = sweep(crystal(solid(), temperature=1, pressure=0), [600, 700, 4000], evaluations=1000, seed=0)
    assert not result.reliable and "K state: the structure does not hold" in result.warnings[0]
    assert np.isfinite(result.profile.delta_f).tolist() == [True, True, False]


def test_the_error_of_size_leads_from_small_cells_to_the_bulk():
    found = []
    for cells in (1, 2, 4):
        atoms = bulk("Cu", cubic=True).repeat(cells)
        atoms.calc = EMT()
        figures = harmonic(atoms, 600)
        found.append((figures["harmonic"] / len(atoms), figures["size_error"]))
    (tiny, tiny_error), (small, small_error), (large, large_error) = found
    assert small - small_error == pytest.approx(large - large_error, abs=1e-4) and small < large - 0.01
    assert tiny_error == pytest.approx(tiny - (large - large_error), rel=0.2)


def test_a_small_cell_is_right_for_itself_and_warns():
    atoms = bulk("Cu", cubic=True)
    atoms.calc = EMT()
    result = nfe.free_energy(crystal(atoms, temperature=600), evaluations=1000, seed=0)
    assert (
        result.reliable and "100 meV per atom below the bulk" in result.warnings[0] and "--repeat" in result.warnings[0]
    )


@pytest.mark.parametrize("pressure", [None, 0.0])
def test_the_quantum_correction_is_phonopys(pressure):
    phonopy = pytest.importorskip("phonopy")
    atoms, kelvin = solid(4.243), 30
    atoms.symbols[::4] = "Ne"
    result = nfe.free_energy(crystal(atoms, temperature=kelvin, pressure=pressure), evaluations=500, seed=0)
    atoms.set_cell(result.diagnostics.get("cell", atoms.cell), scale_atoms=True)
    places = {"cell": atoms.cell.array, "scaled_positions": atoms.get_scaled_positions(), "masses": atoms.get_masses()}
    cell = phonopy.structure.atoms.PhonopyAtoms(symbols=list(atoms.symbols), **places)
    phonons, forces = phonopy.Phonopy(cell, np.eye(3, dtype=int), primitive_matrix=np.eye(3)), []
    phonons.generate_displacements(distance=0.003, is_plusminus=True)
    for displaced in phonons.supercells_with_displacements:
        atoms.positions = displaced.positions
        forces.append(atoms.get_forces())
    phonons.forces = np.array(forces)
    phonons.produce_force_constants()
    phonons.run_mesh([1, 1, 1])
    energies = []
    for classical in (False, True):
        phonons.run_thermal_properties(temperatures=[kelvin], cutoff_frequency=0.05, classical=classical)
        energies.append(phonons.thermal_properties.thermal_properties[1][0] * units.kJ / units.mol)
    closeness = 1e-3 if pressure is None else 0.02  # Under pressure the Hessian is the surrogate's.
    assert result.diagnostics["quantum_correction"] == pytest.approx(energies[0] - energies[1], rel=closeness)


@pytest.mark.parametrize(
    ("kelvin", "said"), [(50, "distorted along its 6 unstable modes"), (1200, "6 modes are unstable")]
)
@pytest.mark.long
def test_unstable_modes_are_flagged_if_they_distort_the_crystal_and_named_if_not(kelvin, said):
    atoms = bulk("Cu", "bcc", a=2.87, cubic=True).repeat(2)
    atoms.calc = EMT()
    result = nfe.free_energy(crystal(atoms, temperature=kelvin), evaluations=1500, seed=0)
    assert result.reliable == (kelvin > 1000) and said in " ".join(result.warnings)


def shifted(step):
    """The same crystal but for its masses and a constant, so that the two G differ by step − (3/2) kT ln 4 an atom."""

    class Raised(Pairs):
        def calculate(self, atoms, *_):
            super().calculate(atoms)
            self.results["energy"] += step * len(atoms)

    atoms = solid()
    atoms.set_masses(4 * atoms.get_masses())
    atoms.calc = Raised(PAIR)
    return atoms


def test_a_transition_is_where_the_two_curves_cross():
    step = 1.5 * units.kB * 500 * math.log(4)
    phases = [crystal(atoms, temperature=1, pressure=0) for atoms in (solid(), shifted(step))]
    found = transition(*phases, between=(530, 450), evaluations=2400, seed=0)
    assert found.reliable and abs(found.temperature - 500) < 4 * found.stderr < 3
    assert found.latent_heat == pytest.approx(step, rel=0.06) and found.bulk_temperature == pytest.approx(500, abs=4)
    assert found.first.energy_evaluations + found.second.energy_evaluations <= 2400


def test_phases_that_cannot_be_compared_are_refused():
    argon, other = crystal(solid(), temperature=1, pressure=0), solid()
    other.symbols[0] = "Ne"
    for second, between, said in [
        (liquid(solid(), temperature=1, pressure=1), (1, 2), "pressures"),
        (liquid(other, temperature=1, pressure=0), (1, 2), "composition"),
        (crystal(solid(), temperature=1), (1, 2), "pressures"),
        (argon, (300,), "two temperatures"),
        (solid(), (1, 2), "second is a Atoms"),
    ]:
        with pytest.raises(nfe.InputError, match=said):
            transition(argon, second, between=between)


COUNTED = """
import os
from pathlib import Path

from pair_calculators import Pairs, {pair}


class Counted(Pairs):
    calls = 0

    def calculate(self, atoms, *_):
        self.calls += 1
        Path(__file__).with_name("calls").write_text(str(self.calls))
        if self.calls == int(os.environ.get("RAISE_AT", 0)):
            raise MemoryError("no room")
        super().calculate(atoms)


calc = Counted({pair}{arguments})
"""


def command(folder, words, pair, arguments, **environment):
    (folder / "counted.py").write_text(COUNTED.format(pair=pair, arguments=arguments))
    options = ["--calculator", f"{folder / 'counted.py'}:calc", "--out", str(folder / "out")]
    return CliRunner().invoke(main, [*words, *options], env=environment)


def test_the_liquids_command_sweeps_draws_and_resumes(tmp_path):
    ase.io.write(tmp_path / "cell.cif", bulk("Ar", "sc", a=3.5))
    words = ["liquid", str(tmp_path / "cell.cif"), "--repeat", "2", "--temperature", "900,1000", "--pressure", "0.5"]
    words += ["--evaluations", "700"]
    failed = command(tmp_path, words, "soft", (0.3, 3.0), RAISE_AT="400")
    assert failed.exit_code == 2 and "goes on from them" in failed.stderr
    other = command(tmp_path, [*words, "--pressure", "1"], "soft", (0.3, 3.0))
    assert other.exit_code == 2 and "another pressure" in other.stderr
    done = command(tmp_path, words, "soft", (0.3, 3.0))
    assert done.exit_code == 0 and "G (eV)" in done.stdout and "not asked for again" not in done.stderr
    result = nfe.load_result(tmp_path / "out")
    assert int((tmp_path / "calls").read_text()) <= result.energy_evaluations - 390
    rows = np.loadtxt(tmp_path / "out" / "profile.csv", delimiter=",", skiprows=1)
    assert rows[:, 0].tolist() == [900, 1000] and rows[1, 1] == pytest.approx(result.delta_f)
    assert (tmp_path / "out" / "summary.png").stat().st_size > 10_000


def test_the_transitions_command_says_which_phase_is_stable_where_none_is_found(tmp_path):
    ase.io.write(tmp_path / "fcc.cif", bulk("Ar", a=4.22, cubic=True))
    words = ["transition", str(tmp_path / "fcc.cif"), str(tmp_path / "fcc.cif"), "--repeat", "2", "--pressure", "0"]
    done = command(
        tmp_path, [*words, "--between", "300,310", "--evaluations", "600", "--json"], "bonded", (0.3, 3.0, 4.1)
    )
    found = json.loads(done.stdout)
    assert done.exit_code == 0 and not found["reliable"]
    assert any(said in found["warnings"][0] for said in ("more stable", "too close"))
    assert np.loadtxt(tmp_path / "out" / "transition.csv", delimiter=",", skiprows=1).shape == (41, 5)
    assert nfe.load_result(tmp_path / "out" / "second").profile.at[-1] == 310
    assert (tmp_path / "out" / "transition.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("words", "said"), [(["--temperature", "hot"], "commas"), (["--temperature", "300", "--repeat", "0"], "--repeat")]
)
def test_mistakes_on_the_command_line_are_named(tmp_path, words, said):
    ase.io.write(tmp_path / "fcc.cif", bulk("Ar", a=4.22, cubic=True))
    done = command(tmp_path, ["liquid", str(tmp_path / "fcc.cif"), *words], "soft", (0.3, 3.0))
    assert done.exit_code == 2 and said in done.stderr
