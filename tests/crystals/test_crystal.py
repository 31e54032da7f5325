"""Crystals from ASE, and their command."""

import json
import math

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.vibrations import Vibrations
from click.testing import CliRunner

import neuralfe as nfe
from neuralfe.cli import main
from neuralfe.crystals import crystal

CALCULATOR = """
import os
from pathlib import Path

import numpy as np
import torch
from ase.calculators.calculator import Calculator

print("a banner")


class Springs(Calculator):
    '''Ties each atom to the next.'''

    implemented_properties = ["energy", "forces"]
    calls = 0

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        self.calls += 1
        torch.ones((), requires_grad=True).square().backward()  # As a learned potential would.
        with Path(__file__).with_name("calls").open("a") as file:
            file.write(".")
        if self.calls == int(os.environ.get("RAISE_AT", 0)):
            raise MemoryError("no room")
        rest = np.load(Path(__file__).with_name("sites.npy"))
        stretch = np.roll(atoms.positions - rest, 1, 0) - (atoms.positions - rest)
        pull = float(os.environ.get("STIFFNESS", 8)) * stretch
        energy = np.nan if self.calls == int(os.environ.get("NAN_AT", 0)) else (pull * stretch).sum() / 2
        self.results = {"energy": energy, "free_energy": energy, "forces": pull - np.roll(pull, -1, 0)}
"""


def alloy():
    """Cu₃Au in a cell that is no box."""
    atoms = bulk("Cu", a=3.75, cubic=True)
    atoms.symbols[0] = "Au"
    atoms = ase.build.make_supercell(atoms, [[1, 1, 0], [0, 2, 0], [0, 0, 1]])
    atoms.calc = EMT()
    return atoms


def test_a_cold_alloy_is_relaxed_and_meets_the_phonons_of_ase(tmp_path):
    atoms, kt = alloy(), 20 * units.kB
    bottom, vibrations = atoms.get_potential_energy(), Vibrations(atoms, name=tmp_path / "modes", delta=0.003)
    vibrations.run()
    quanta = np.sort(np.abs(vibrations.get_energies()))[3:]
    wavelength = 1e10 * units._hplanck / math.sqrt(2 * math.pi * atoms.get_masses().sum() * units._amu * units._k * 20)
    harmonic = bottom + kt * (np.log(quanta / kt).sum() - math.log(atoms.get_volume() / len(atoms) / wavelength**3))

    atoms.rattle(0.03, seed=1)
    given = atoms.get_positions()
    result = nfe.free_energy(crystal(atoms, temperature=20), evaluations=900, seed=0)
    assert result.reliable and result.unit == "eV" and (atoms.positions == given).all()
    assert result.diagnostics["minimum_energy"] == pytest.approx(bottom, abs=1e-6)
    assert result.diagnostics["harmonic"] == pytest.approx(harmonic, abs=0.01 * kt)
    assert abs(result.delta_f - harmonic) < 0.05 * kt and result.stderr < 0.02 * kt
    assert all(words in str(result) for words in ("per atom", "harmonic value", "V/N", "relaxed"))


def changed(**attributes):
    atoms = alloy()
    for name, value in attributes.items():
        setattr(atoms, name, value)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "temperature", "cause"),
    [
        ("Cu", 300, "one ase.Atoms"),
        (changed(calc=None), 300, "no calculator"),
        (changed(pbc=[True, True, False]), 300, "not periodic"),
        (changed(constraints=FixAtoms([0])), 300, "constraints"),
        (changed(positions=np.zeros((8, 3))), 300, "listed twice"),
        (Atoms("Cu", cell=[3, 3, 3], pbc=True, calculator=EMT()), 300, "Repeat"),
        (alloy(), -1, "temperature"),
    ],
)
def test_what_is_no_crystal_is_refused(atoms, temperature, cause):
    with pytest.raises(nfe.InputError, match=cause):
        crystal(atoms, temperature=temperature)


def test_a_crystal_is_not_annealed():
    with pytest.raises(nfe.InputError, match="Use free_energy"):
        nfe.anneal(crystal(alloy(), temperature=300))


@pytest.fixture
def command(tmp_path):
    atoms = alloy()
    atoms.write(tmp_path / "alloy.traj")
    np.save(tmp_path / "sites.npy", atoms.positions)
    (tmp_path / "springs.py").write_text(CALCULATOR)

    def run(*extra, structure="alloy.traj", name="Springs", temperature=300, **environment):
        (tmp_path / "calls").write_text("")
        words = ["crystal", tmp_path / structure, "--calculator", f"{tmp_path / 'springs.py'}:{name}"]
        words += ["--temperature", temperature, "--evaluations", 800, *extra]
        return CliRunner().invoke(main, list(map(str, words)), env=environment), (tmp_path / "calls").stat().st_size

    return run


def test_a_job_that_died_resumes_to_the_same_answer_without_paying_again(command, tmp_path):
    whole, calls = command("--json", "--seed", 3)
    assert whole.exit_code == 0 and calls <= 800

    out = tmp_path / "out"
    died, _ = command("--out", out, "--seed", 3, RAISE_AT="500")
    assert died.exit_code == 2 and "Springs raised MemoryError: no room" in died.stderr
    assert len(ase.io.read(out / "failed.extxyz")) == 8
    with (out / "evaluations-0.bin").open("ab") as log:
        log.write(b"half a record")
    assert "another temperature" in command("--out", out, temperature=310)[0].stderr
    assert "no longer gives" in command("--out", out, STIFFNESS="9")[0].stderr

    resumed, more = command("--out", out, "--json")
    assert more <= calls - 498
    first, second = json.loads(whole.stdout), json.loads(resumed.stdout)
    assert second["reliable"] and second["delta_f"] == pytest.approx(first["delta_f"], abs=1e-14)
    assert second["delta_f"] == pytest.approx(second["diagnostics"]["harmonic"], abs=1e-7)
    assert "--overwrite" in command("--out", out)[0].stderr


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"NAN_AT": "30"}, "Springs returned NaN"),
        ({"structure": "missing.cif"}, "no file"),
        ({"structure": "sites.npy"}, "cannot read"),
        ({"name": "Other"}, "has no name 'Other'"),
        ({"name": "os"}, "Name an ASE calculator"),
    ],
)
def test_the_command_names_what_is_wrong(command, tmp_path, settings, cause):
    result, _ = command("--out", tmp_path / "out", **settings)
    assert result.exit_code == 2 and cause in result.stderr
