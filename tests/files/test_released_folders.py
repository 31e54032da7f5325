"""Folders that releases wrote: learned starts and controls, draws, and jobs to be resumed."""

import csv
import json
import math
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase import units
from checks import assert_right
from click.testing import CliRunner
from large_systems import SAVED
from released_systems import KT, SYSTEMS, functional
from scipy.integrate import quad

import neuralfe as nfe
from neuralfe import molecules
from neuralfe.cli import main

RELEASED = Path(__file__).resolve().parents[1] / "fixtures" / "format-1"


@pytest.mark.parametrize("name", SYSTEMS | SAVED)
def test_a_released_learned_start_has_the_density_that_it_had(name, tmp_path):
    folder, (system, _) = RELEASED / "learned" / name, (SYSTEMS | SAVED)[name]()
    nfe.load(folder, system).save(tmp_path)
    for source in (folder, tmp_path):
        sampler = nfe.load(source, system)
        for end, saved in json.loads((folder / "densities.json").read_text()).items():
            with torch.no_grad():
                found = sampler.model_at(int(end)).log_prob(torch.tensor(saved["x"], dtype=system.dtype))
            assert found.tolist() == pytest.approx(saved["log_density"], abs=2e-3)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_released_learned_start_gives_the_exact_free_energy(name):
    system, exact = SYSTEMS[name]()
    result = nfe.estimate(nfe.load(RELEASED / "learned" / name, system), paths=20_000, seed=0)
    assert_right(result, exact, cap=0.015 / system.beta)


@pytest.mark.parametrize(
    ("name", "rows"), [("sparse-gaussian", "columns"), ("autoregressive-sparse", "sources"), ("staples", "members")]
)
def test_a_released_model_of_a_lattice_gives_its_free_energy_and_is_refused_once_damaged(name, rows, tmp_path):
    state, exact = SAVED[name]()
    sampler = nfe.load(RELEASED / "learned" / name, state)
    assert_right(nfe.estimate(sampler, paths=4000, seed=1), exact, cap=0.05)
    getattr(sampler.model_at(1), rows).view(-1)[-1] = 10**6
    sampler.save(tmp_path)
    with pytest.raises(nfe.InputError, match="damaged"):
        nfe.load(tmp_path, state)


def test_a_released_control_of_a_path_functional_gives_the_exact_mean():
    system, exact = functional()
    result = nfe.estimate(nfe.load(RELEASED / "learned" / "functional", system), paths=10_000, seed=0)
    assert_right(result, exact, cap=0.004)


def test_a_released_posterior_result_keeps_its_draws():
    result = nfe.load_result(RELEASED / "posterior")
    mu = result.draws(4000, seed=0)["mu"]
    assert result.log_z == pytest.approx(-1.3466, abs=1e-4)
    assert (mu.mean(), mu.std()) == pytest.approx((1.086, 0.704), abs=0.04)  # As it printed them.


def rerun(job, words, tmp_path, monkeypatch):
    """The command that began a job also resumes it."""
    monkeypatch.chdir(shutil.copytree(RELEASED / "jobs" / job, tmp_path / job))
    outcome = CliRunner().invoke(main, [job, *words.split(), "--out", "out", "--json"], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr
    return json.loads(outcome.stdout), outcome.stderr


def test_a_released_crystal_job_goes_on_from_its_evaluations(tmp_path, monkeypatch):
    words = "copper.extxyz --calculator springs.py:Springs --temperature 300 --evaluations 800"
    result, messages = rerun("crystal", words, tmp_path, monkeypatch)
    assert "Resuming, with 199 evaluations" in messages and result["seed"] == 3
    assert "199 of the saved evaluations were not asked for" not in messages

    # N − 1 isotropic oscillators, and a centre that is free in the volume of one site.
    atoms, kt = ase.io.read("copper.extxyz"), units.kB * 300
    count, planck = len(atoms), units._hplanck * units.J * units.s
    log_z = 1.5 * (count - 1) * math.log(2 * math.pi * kt / 6.0) + math.log(atoms.get_volume() * count**0.5)
    log_z -= 3 * np.log(planck / np.sqrt(2 * math.pi * atoms.get_masses() * kt)).sum()
    assert result["reliable"] and result["delta_f"] == pytest.approx(-kt * log_z, abs=1e-5)


def test_a_released_sweep_of_a_liquid_opens_and_its_job_goes_on(tmp_path, monkeypatch):
    words = "argon.extxyz --calculator soft.py:make --temperature 900,1000 --pressure 0.5 --evaluations 700"
    result, messages = rerun("liquid", words, tmp_path, monkeypatch)
    assert "Resuming, with 60 evaluations" in messages and "60 of the saved evaluations were not" not in messages
    saved = nfe.load_result(RELEASED / "sweep")
    assert saved.profile.at.tolist() == [900, 1000] and saved.diagnostics["volumes"][-1] == saved.diagnostics["volume"]
    assert abs(result["delta_f"] - saved.delta_f) < 4 * math.hypot(result["stderr"], saved.stderr) < 0.1


def test_a_released_posterior_job_goes_on_from_its_evaluations(tmp_path, monkeypatch):
    result, messages = rerun("run", "model.py:posterior --evaluations 2500", tmp_path, monkeypatch)
    assert "Resuming, with 400 evaluations" in messages and result["seed"] == 5
    assert "400 of the saved evaluations were not asked for" not in messages
    assert abs(result["delta_f"] - 1 - math.log(2) / 2) < 4 * result["stderr"] < 0.05


def test_a_released_table_of_solvation_keeps_its_row_and_gains_the_next(tmp_path, monkeypatch):
    with (RELEASED / "jobs" / "solvate" / "out" / "solvation.csv").open(newline="") as file:
        (before,) = csv.DictReader(file)
    (kept, new), messages = rerun("solvate", "molecules --temperature 300 --seed 0", tmp_path, monkeypatch)
    assert "of which 1 are in" in messages
    assert (kept["name"], kept["delta_f"], kept["reliable"]) == ("dichloroethane", float(before["delta_f"]), True)

    dry = molecules.read_molecule("molecules/fluoride.xml", "molecules/fluoride.pdb")
    energy = molecules.solvation(dry, temperature=300).energy

    def log_z(lam):
        def density(r):
            return r * r * math.exp(-energy(torch.tensor([[[0, 0, 0], [r, 0, 0]]], dtype=torch.float64), lam) / KT)

        return math.log(quad(density, 0.06, 0.13, epsabs=0)[0])

    assert new["reliable"] and new["stderr"] < 0.004 * KT
    assert abs(new["delta_f"] - KT * (log_z(0.0) - log_z(1.0))) < 4 * new["stderr"]
