"""Whether intervals hold as often as they say, and whether timed jobs keep their time."""

import math
import time

import numpy as np
import pytest
import torch
from checks import FakeClock, assert_right

import neuralfe as nfe


def bent_state(seed):
    """Each coordinate is logistic about a bent function of the one before, so Z is the product of the widths."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 5))
    slopes, widths = torch.tensor(rng.uniform(-1.5, 1.5, size)), torch.tensor(10 ** rng.uniform(-1, 1, size))

    def energy(x):
        y = x / widths
        z = y - slopes * torch.nn.functional.pad(y[:, :-1], (1, 0)).tanh()
        return (z + 2 * torch.nn.functional.softplus(-z)).sum(-1)

    return nfe.State(energy, start=widths * torch.tensor(rng.normal(size=size))), -float(widths.log().sum())


def test_intervals_hold_as_often_as_they_say(short_training):
    short_training(30)
    scores, held = [], 0
    for seed in range(40):
        state, exact = bent_state(seed)
        result = nfe.free_energy(state, evaluations=8000, seed=seed)
        held += result.interval[0] <= exact <= result.interval[1]
        if result.reliable:
            assert result.stderr < 0.06
            scores.append((result.delta_f - exact) / result.stderr)
    # At 95%, fewer than 34 of 40 hold once in 300 trials. Errors twice too large would show in the scores' spread.
    assert len(scores) >= 34 and held >= 34
    assert 0.5 < math.sqrt(np.mean(np.square(scores))) < 1.4 and np.abs(scores).max() < 4


@pytest.mark.parametrize(
    ("seconds", "a_call", "a_row"),
    [(2, 2e-3, 1e-5), (40, 1e-3, 4e-3), (6000, 0.0, 1.0)],
    ids=["cheap", "slow", "costly"],
)
def test_a_timed_job_keeps_its_time_whatever_the_energy_costs(seconds, a_call, a_row, monkeypatch, short_training):
    short_training(30)
    clock, (state, exact) = FakeClock(a_call, a_row), bent_state(0)
    monkeypatch.setattr(time, "perf_counter", clock)
    timed = nfe.State(clock.charging(state.energy), start=state.start)
    began = clock.now
    result = nfe.free_energy(timed, seconds=seconds, seed=0)
    assert_right(result, exact, cap=0.05)
    assert 0.85 * seconds < clock.now - began < 1.1 * seconds


def test_a_timed_job_that_is_flagged_asks_for_seconds(monkeypatch, short_training):
    short_training(30)
    clock = FakeClock(1e-2, 1e-4)
    monkeypatch.setattr(time, "perf_counter", clock)
    valley = clock.charging(
        lambda x: (x[:, 0].square() + ((x[:, 1:] - 2 * x[:, :-1].sin()) / 0.1).square().sum(-1)) / 2
    )
    result = nfe.free_energy(nfe.State(valley, start=torch.zeros(12)), seconds=3, seed=0)
    assert not result.reliable and result.warnings[0].endswith("seconds.")
