"""Runs every example, but for the parts that train for a set time, and holds what it finds against the closed form."""

import itertools
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def assert_right(result, exact, largest_error):
    assert result.stderr < largest_error
    assert result.delta_f == pytest.approx(exact, abs=4 * result.stderr)
    assert getattr(result, "reliable", True), result.warnings


def general_dynamics(result, exact, **_):
    assert_right(result, exact, 0.04)
    assert "step_error" in result.diagnostics


def protocols(by_ode, noisy, feedback, **_):
    assert_right(by_ode, (1 - math.exp(-1)) ** 2 / 2, 0.015)
    assert_right(noisy, (math.log(1.1) + 1 / 1.1) / 2, 0.025)
    assert_right(feedback, 0.5, 0.05)


def observables(result, x, weights, **_):
    assert (np.abs(result.average.value - [1, 0.5]) < 4 * result.average.stderr).all()
    assert result.average.stderr.max() < 0.012
    assert float(weights[x > 1].sum()) == pytest.approx(0.5, abs=0.025)


def escort(result, exact, **_):
    assert_right(result, exact, 0.003)
    assert np.abs(result.record.work - exact).max() < 0.08  # The step error; with no escort the work is near 6.


def crooks(result, exact, **_):
    assert_right(result.cross_checks["Bennett's ratio"], exact, 0.015)
    forward, reverse = result.record.forward, result.record.reverse
    for level in (0.0, 1.0):  # E[e^{−βW}φ(W)] = e^{−βΔF}·E^R[φ(−W^R)], for a step φ.
        sides = np.exp(exact - forward) * (forward > level), reverse > level
        error = math.sqrt(sum(side.var() / len(side) for side in sides))
        assert sides[0].mean() == pytest.approx(sides[1].mean(), abs=4 * min(error, 0.01))
    assert Path("crooks.png").stat().st_size > 10_000


def slow_switching(result, exact, work, **_):
    assert_right(result, exact, 0.05)
    assert 20 * (work - exact) == pytest.approx(4, abs=0.8)  # The friction of the dragged centre is (2Δλ)²/T.


def learned_protocol(sampler, **_):
    """The protocol's true mean work, from the mean position's ODE, is within 2% of the least."""
    step = 1e-4
    lams = sampler.system.protocol(torch.arange(10_001, dtype=torch.float64) / 10_000).tolist()
    x = work = 0.0
    for lam, following in itertools.pairwise(lams):
        x += step * (lam - x)
        work += ((x - following) ** 2 - (x - lam) ** 2) / 2
    assert 1 / 3 <= work < 1.02 / 3
    assert [lams[1], lams[-2]] == pytest.approx([1 / 3, 2 / 3], abs=0.06)


CHECKS = [general_dynamics, protocols, observables, escort, crooks, slow_switching, learned_protocol]


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_an_example_finds_its_exact_answer(check, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check(**runpy.run_path(str(EXAMPLES / f"{check.__name__}.py")))
