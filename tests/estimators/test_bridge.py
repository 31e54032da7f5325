import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymbar.other_estimators import bar

from neuralfe.estimators.bridge import RATIOS, BridgeSums, gap


def gaussian_weights(log_z, sd, count, rng, chains):
    """ln w under the model, or under the state: Crooks's relation shifts it by its variance."""
    return log_z + sd * rng.normal(size=count) + (1 if chains else -1) * sd**2 / 2


@given(st.floats(-500, 500), st.floats(0.05, 3), st.floats(-1, 1))
def test_the_estimate_is_right_whatever_the_first_guess(log_z, sd, miss):
    rng, sums = np.random.default_rng(0), BridgeSums(log_z + miss, 32)
    sums.add_draws(gaussian_weights(log_z, sd, 32_000, rng, chains=False))
    rounds = [sums.of_chains(gaussian_weights(log_z, sd, 1024, rng, chains=True)) for _ in range(4)]
    found = sums.estimate(rounds, sums.best_ratio(rounds, 1024))
    assert abs(found.delta_f + log_z) < 4 * found.stderr < 0.2


def test_at_bennetts_constant_it_is_pymbars_estimate():
    rng = np.random.default_rng(1)
    draws, chains = gaussian_weights(3, 2, 16 * 1024, rng, False), gaussian_weights(3, 2, 1024, rng, True)
    theirs = bar(-draws, chains)
    sums = BridgeSums(-theirs["Delta_f"], 32)
    sums.add_draws(draws)
    rounds = [sums.of_chains(chains)]
    assert RATIOS[index := sums.best_ratio(rounds, 1024)] == 16
    assert abs(sums.estimate(rounds, index).delta_f - theirs["Delta_f"]) < 1e-8
    assert 0.7 < sums.estimate(rounds, index).stderr / theirs["dDelta_f"] < 1.4


def test_chains_that_are_stuck_where_the_model_never_goes_show_in_the_gap():
    rng, sums = np.random.default_rng(2), BridgeSums(0.0, 32)
    mixed, other, stuck = (gaussian_weights(0, 0.5, 4096, rng, True) for _ in range(3))
    stuck[rng.random(4096) < 0.1] = 50.0
    fine, bad = (gap([sums.of_chains(mixed)], [sums.of_chains(part)], 3) for part in (other, stuck))
    assert abs(fine.delta_f) < 4 * fine.stderr and abs(bad.delta_f - np.log(0.9)) < 4 * bad.stderr < 0.03


def test_chains_that_lack_the_large_weights_show_in_the_imbalance():
    rng, sums = np.random.default_rng(3), BridgeSums(0.0, 32)
    sums.add_draws(gaussian_weights(0, 3, 320_000, rng, False))
    mixed = gaussian_weights(0, 3, 4096, rng, True)
    fine, bad = (sums.imbalance([sums.of_chains(part)], 2) for part in (mixed, mixed - 1))
    assert abs(fine.delta_f) < 4 * fine.stderr and bad.delta_f < -4.5 * bad.stderr


def test_the_heavy_part_is_nothing_for_even_weights_and_the_fraction_of_chains_at_huge_ones():
    """A tenth of Z lies where the model never goes."""
    for fraction in (0.0, 0.1):
        sums, held = BridgeSums(0.0, 4), np.full(400, np.log1p(-fraction))
        sums.add_draws(held)
        held[: round(400 * fraction)] = 50.0
        assert sums.heavy_part([sums.of_chains(held)]) == pytest.approx(fraction, abs=0.003)
