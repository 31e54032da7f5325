"""What a posterior's result says, saves and resumes from."""

import dataclasses
import json
import math
import pickle

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats
from torch.distributions import Normal

import neuralfe as nfe
from neuralfe.cli import main

MODEL = """
import os, neuralfe as nfe
from torch.distributions import Normal, Uniform

calls = 0

def log_likelihood(p):
    global calls
    calls += 1
    with open("calls", "ab") as file:
        file.write(b".")
    if calls > int(os.environ.get("LAST_CALL", 10**9)):
        raise KeyboardInterrupt
    return -p["$x_$"] ** 2 - p["w/0"] @ p["w/0"] + float(os.environ.get("STEP", 0)) * (p["$x_$"] < -1)

prior = {"$x_$": Normal(0.0, 1.0), "w/0": Uniform(-9.0, 9.0).expand([2])}
model = nfe.Posterior(log_likelihood, prior, vectorized=False)
"""


@pytest.fixture(scope="module")
def results():
    def result(sd):
        posterior = nfe.Posterior(lambda p: Normal(p["mu"], 1.0).log_prob(p["mu"] * 0 + 4), {"mu": Normal(0.0, sd)})
        return nfe.free_energy(posterior, evaluations=20_000, seed=int(sd))

    return result(3.0), result(1.0)


def test_ln_z_leads_with_its_own_interval_and_then_the_table(results):
    head, interval, columns, row = str(results[0]).splitlines()[:4]
    low, high = (float(word) for word in interval.split()[2::2])
    assert head.startswith("ln Z = -2.870") and low < results[0].log_z < high
    assert columns.split() == ["mean", "SD", "2.5%", "median", "97.5%"] and row.split()[0] == "mu"
    exact = [3.6, 0.9**0.5, *stats.norm(3.6, 0.9**0.5).ppf([0.025, 0.5, 0.975])]
    assert [float(word) for word in row.split()[1:]] == pytest.approx(exact, abs=0.12)


def test_draws_follow_their_seed_and_outlast_pickling(results):
    draws = results[0].draws(2000, seed=1)["mu"]
    assert (draws == pickle.loads(pickle.dumps(results[0])).draws(2000, seed=1)["mu"]).all()
    assert (draws != results[0].draws(2000, seed=2)["mu"]).any()
    assert stats.kstest(draws, stats.norm(3.6, 0.9**0.5).cdf).statistic < 0.05


def test_a_bayes_factor_has_an_error_and_a_verdict(results):
    factor, exact = nfe.bayes_factor(*results), stats.norm.logpdf(4, 0, 10**0.5) - stats.norm.logpdf(4, 0, 2**0.5)
    assert factor.reliable and abs(factor.log_factor - exact) < 4 * factor.stderr < 0.01
    assert factor.stderr == pytest.approx(math.hypot(*(result.stderr for result in results)))
    assert factor.interval[0] < factor.log_factor < factor.interval[1]
    assert factor.verdict == "positive evidence for the first model"
    assert "second" in nfe.bayes_factor(*results[::-1]).verdict
    assert "neither" in nfe.bayes_factor(results[0], results[0]).verdict
    assert "no verdict" in str(nfe.bayes_factor(results[0], dataclasses.replace(results[1], reliable=False)))
    with pytest.raises(nfe.InputError, match="second is not"):
        nfe.bayes_factor(results[0], 3.0)


def test_a_stopped_job_resumes_without_paying_again_and_saves_its_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    words = ["run", "model.py:model", "--evaluations", "5000", "--out", "job", "--json"]
    stopped = CliRunner().invoke(main, words, env={"LAST_CALL": "3000"})
    assert stopped.exit_code and "Go on from the evaluations so far" in stopped.stderr
    changed = CliRunner().invoke(main, words, env={"STEP": "1"})
    assert changed.exit_code and "no longer gives" in changed.stderr

    (tmp_path / "calls").unlink()
    resumed = CliRunner().invoke(main, words)
    assert resumed.exit_code == 0 and "not asked for again" not in resumed.stderr, resumed.output
    assert (tmp_path / "calls").stat().st_size < 2200
    result = nfe.load_result("job")
    assert result.log_z == -json.loads(resumed.stdout)["delta_f"]
    assert abs(result.log_z - math.log(math.pi / 18**2 / 3**0.5)) < 4 * result.stderr < 0.1
    draws = result.draws(1000, seed=0)
    assert list(draws) == ["$x_$", "w/0"] and np.std(draws["w/0"]) == pytest.approx(0.5**0.5, abs=0.08)
    assert (tmp_path / "job" / "corner.png").stat().st_size > 20_000

    saved = tmp_path / "job" / "draws.safetensors"
    saved.write_bytes(saved.read_bytes()[:-9])
    with pytest.raises(nfe.InputError, match="is damaged"):
        nfe.load_result("job")
