"""Profiles from the work so far, on a particle that a spring drags up a harmonic well."""

import json
import math

import numpy as np
import pymbar
import pytest
from click.testing import CliRunner
from scipy.special import logsumexp

from neuralfe import analyze, work_figure
from neuralfe.cli import main
from neuralfe.estimators.one_way import Direction
from neuralfe.workflow.analyze_files import analyze_files
from neuralfe.workflow.analyze_profile import with_profile


def dragged(at, paths, generator, memory=0.5):
    """Work so far for U = x²/2 + (x − at)²/2, whose F is at²/4. Its steps obey Crooks exactly."""
    x = at[0] / 2 + generator.normal(size=paths) / math.sqrt(2)
    work = [np.zeros(paths)]
    for before, after in zip(at, at[1:], strict=False):  # noqa: RUF007
        middle = (before + after) / 2
        first = ((x - middle) ** 2 - (x - before) ** 2) / 2
        x = middle / 2 + memory * (x - middle / 2) + generator.normal(size=paths) * math.sqrt((1 - memory**2) / 2)
        work.append(work[-1] + first + ((x - after) ** 2 - (x - middle) ** 2) / 2)
    return np.array(work)


def profiled(at, there, back=None):
    return with_profile(analyze(there[-1], None if back is None else back[-1], beta=1), at, there, back)


@pytest.mark.parametrize(("directions", "length"), [(1, 1.5), (2, 6)])
def test_the_profiles_errors_are_its_scatter(directions, length):
    at, generator = np.linspace(0, length, 7), np.random.default_rng(0)
    misses = []
    for _ in range(200):
        profile = profiled(at, *[dragged(way, 200, generator) for way in (at, at[::-1])][:directions]).profile
        assert profile.stderr.mean() < 0.25
        misses.append((profile.delta_f - at**2 / 4)[1:] / profile.stderr[1:])
    assert np.abs(np.mean(misses, 0)).max() < 0.3
    assert np.std(misses, 0) == pytest.approx(1, abs=0.2)


def test_minh_and_adibs_profile_is_mbar_on_paths():
    at, generator = np.linspace(0, 4, 5), np.random.default_rng(1)
    there, back = dragged(at, 300, generator), dragged(at[::-1], 500, generator)
    profile = profiled(at, there, back).profile
    mbar = pymbar.MBAR(np.hstack([there, back[::-1] - back[-1]]), [300, 0, 0, 0, 500]).compute_free_energy_differences()
    assert profile.delta_f == pytest.approx(mbar["Delta_f"][0], abs=1e-6)
    assert profile.stderr == pytest.approx(mbar["dDelta_f"][0], rel=0.1)


def test_each_stretch_has_its_own_verdict():
    at, generator = 12 * np.linspace(0, 1, 21) ** 3, np.random.default_rng(0)
    result = profiled(at, dragged(at, 200, generator))
    verdicts = [stretch["reliable"] for stretch in result.diagnostics["stretches"]]
    assert all(verdicts[:3]) and not any(verdicts[-3:]) and not result.reliable
    assert result.profile.delta_f[6] == pytest.approx(at[6] ** 2 / 4, abs=4 * result.profile.stderr[6])
    assert "not reliable" in work_figure(result).axes[-1].get_legend_handles_labels()[1]


@pytest.mark.parametrize("sd", [0.5, 3.0])
def test_the_cumulants_interval_covers_with_ten_gaussian_runs(sd):
    works = np.random.default_rng(0).normal(sd**2 / 2, sd, (1000, 10))
    intervals = np.array([Direction("forward", work).cumulant_interval for work in works])
    assert 0.93 <= ((intervals[:, 0] < 0) & (intervals[:, 1] > 0)).mean() <= 0.97


@pytest.mark.parametrize(("sd", "words"), [(0.3, "fair guide"), (2, "rough guide"), (8, "neither")])
def test_few_runs_are_told_how_far_to_trust_the_cumulant(sd, words):
    result = analyze(np.random.default_rng(0).normal(5, sd, 12), beta=1)
    assert any("assumes Gaussian work" in warning and words in warning for warning in result.warnings)


def test_a_force_written_too_seldom_is_not_reliable(tmp_path):
    generator, time = np.random.default_rng(0), np.arange(21.0)
    for noise in 0.1, 4:
        forces = 3 + generator.normal(size=(21, 2000)) * noise + generator.normal(size=2000) * 0.3
        np.save(tmp_path / "f.npy", np.column_stack([time, forces]))
        result = analyze_files([str(tmp_path / "f.npy")], unit="kT", pull_rate=0.05, paths_in="columns")
        assert ("sparse rows" in result.diagnostics["failed"]) == (noise > 1) != result.reliable


def test_the_command_prints_and_writes_the_profile(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    at, generator = np.linspace(0, 3, 31), np.random.default_rng(0)
    works = {"f.csv": dragged(at, 60, generator), "r.csv": dragged(at[::-1], 60, generator)}
    header = ",".join(["z", *(f"work{index}" for index in range(60))])
    for (name, work), way in zip(works.items(), (at, at[::-1]), strict=True):
        np.savetxt(name, np.column_stack([way, work]), delimiter=",", header=header, comments="")

    def run(words):
        return CliRunner().invoke(main, ["analyze", "--unit", "kT", *words.split()], catch_exceptions=False)

    printed = run("--forward f.csv --reverse r.csv --profile p.csv --plot p.svg").stdout
    assert "Minh-Adib" in printed and printed.count("kT  reliable") == 10
    position, delta_f, stderr = np.loadtxt("p.csv", delimiter=",", skiprows=1).T
    assert position == pytest.approx(at)
    assert (np.abs(delta_f - at**2 / 4) <= 4 * stderr).all() and stderr.max() < 0.1
    assert f"forward {works['f.csv'][-1].mean() - delta_f[-1]:.3g}, " in printed
    assert f"reverse {works['r.csv'][-1].mean() + delta_f[-1]:.3g}\n" in printed

    alone = json.loads(run("--reverse r.csv --json").stdout)["profile"]
    assert alone["at"][0] == 3
    assert alone["delta_f"] == pytest.approx(math.log(60) - logsumexp(-works["r.csv"], axis=1))
    assert "no profile" in run("--forward f.csv --profile f.csv").stderr
