import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymbar.other_estimators import bar

from neuralfe.estimators.bridge import CAPS, BridgeSums, over_groups, uncancelled


def gaussian_weights(log_z, sd, count, rng, chains):
    """ln w under the model, or under the state: Crooks's relation shifts it by its variance."""
    return log_z + sd * rng.normal(size=(1, count)) + (1 if chains else -1) * sd**2 / 2


def summed(guess, draws, *rounds):
    sums = BridgeSums(np.atleast_1d(guess), 32)
    sums.add_draws(draws)
    for chains in rounds:
        sums.add_chains(chains[None])
    return sums


def log_z(sums, cap=None):
    return over_groups(sums.log_z(sums.best_cap() if cap is None else cap)[0])


@given(st.floats(-500, 500), st.floats(0.05, 3), st.floats(-1, 1))
def test_the_estimate_is_right_whatever_the_first_guess(exact, sd, miss):
    rng = np.random.default_rng(0)
    rounds = [gaussian_weights(exact, sd, 1024, rng, chains=True) for _ in range(8)]
    found = log_z(summed(exact + miss, gaussian_weights(exact, sd, 32_000, rng, chains=False), *rounds))
    assert abs(found.delta_f - exact) < 4 * found.stderr < 0.2


def test_at_bennetts_constant_it_is_pymbars_estimate():
    rng = np.random.default_rng(1)
    draws, chains = gaussian_weights(3, 2, 16 * 1024, rng, False), gaussian_weights(3, 2, 1024, rng, True)
    theirs = bar(-draws[0], chains[0])
    sums = summed(-theirs["Delta_f"], draws, chains)
    assert CAPS[sums.best_cap()] == 16
    assert abs(log_z(sums).delta_f + theirs["Delta_f"]) < 1e-8
    assert 0.7 < log_z(sums).stderr / theirs["dDelta_f"] < 1.4


def test_states_that_share_their_draws_share_their_noise():
    rng = np.random.default_rng(2)
    draws, chains = (
        gaussian_weights(0, 1, count, rng, side) + np.array([[0], [5]]) for count, side in ((8192, 0), (512, 1))
    )
    sums = summed([0.0, 5.0], draws, chains)
    first, second = sums.log_z(sums.best_cap())
    assert over_groups(second - first).delta_f == pytest.approx(5) and over_groups(second - first).stderr < 1e-9
    assert over_groups(first).stderr > 0.005


def test_chains_that_are_stuck_where_the_model_never_goes_are_counted():
    """A tenth of Z lies there."""
    rng = np.random.default_rng(2)
    chains = gaussian_weights(math.log(0.9), 0.5, 4096, rng, True)
    chains[rng.random(chains.shape) < 0.1] = 50.0
    found = log_z(summed(0.0, gaussian_weights(math.log(0.9), 0.5, 64_000, rng, False), chains))
    assert abs(found.delta_f) < 4 * found.stderr < 0.03


@pytest.mark.parametrize("sd", [1.0, 2.0, 3.0])
def test_the_unreached_fraction_is_the_mass_above_the_largest_weight(sd):
    """Under the state ln w is normal, so that mass is known. The chains are exact, as if they had relaxed for ever."""
    rng, stated, true = np.random.default_rng(3), [], []
    for _ in range(300):
        draws, chains = gaussian_weights(0, sd, 2048, rng, False), gaussian_weights(0, sd, 64, rng, True)
        sums = summed(0.0, draws, chains)
        stated.append(sums.unreached(sums.best_cap(), math.inf)[0])
        true.append(math.erfc((max(draws.max(), chains.max()) - sd**2 / 2) / sd / math.sqrt(2)) / 2)
    assert 0.5 < np.mean(stated) / np.mean(true) < 1.25


@pytest.mark.parametrize("sd", [1.0, 2.0])
def test_the_interval_reaches_the_mass_above_the_largest_weight_in_19_runs_of_20(sd):
    rng, short = np.random.default_rng(5), []
    for _ in range(1500):
        draws, chains = gaussian_weights(0, sd, 2048, rng, False), gaussian_weights(0, sd, 64, rng, True)
        sums = summed(0.0, draws, chains)
        true = math.erfc((max(draws.max(), chains.max()) - sd**2 / 2) / sd / math.sqrt(2)) / 2
        short.append(true > 1.96 * sums.allowance(sums.best_cap(), math.inf)[0])
    assert abs(np.mean(short) - 1 / 20) < 4 * math.sqrt(1 / 20 / len(short))


@pytest.mark.parametrize("ratio", [0.0, 0.3, 0.9, 1.1, 5.0])
def test_a_place_that_two_states_both_miss_shifts_their_difference_by_the_uncancelled_part(ratio):
    missed = 1e-4 * np.array([1, ratio])
    with np.errstate(divide="ignore"):
        heaviest = np.log(missed / 1e-6)[:, None].repeat(8, 1)
    shift = abs(np.diff(np.log1p(-missed))[0])
    assert uncancelled(heaviest) * missed.max() == pytest.approx(shift, rel=1e-3)
    assert uncancelled(heaviest[:1]) == 1


@pytest.mark.parametrize("relaxations", [0.5, 1.5, 4.0])
def test_the_unreached_fraction_is_what_slow_chains_have_yet_to_fill(relaxations):
    """A fifth of Z lies where the model never goes. The chains begin outside, and enter and leave at random."""
    rng, rounds, inside = np.random.default_rng(4), [], np.zeros((1, 8192), dtype=bool)
    for _ in range(80):
        renewed = rng.random(inside.shape) < -math.expm1(-relaxations / 80)
        inside = np.where(renewed, rng.random(inside.shape) < 0.2, inside)
        rounds.append(np.where(inside, 50.0, math.log(0.8)))
    sums = summed(0.0, np.full((1, 2**18), math.log(0.8)), *rounds)
    missed = -log_z(sums).delta_f
    assert missed > 0.015 and sums.unreached(sums.best_cap(), relaxations)[0] == pytest.approx(missed, rel=0.25)
