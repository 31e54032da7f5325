import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from neuralfe import InputError, analyze

pytestmark = pytest.mark.filterwarnings("error")


def gaussian(sd=1.0, count=1000, delta_f=3.0, memory=0.0, seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, count))
    noise[:, 1:] *= math.sqrt(1 - memory**2)
    return np.array([[delta_f], [-delta_f]]) + sd**2 / 2 + sd * lfilter([1], [1, -memory], noise)


def says(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("directions", [(0, 1), (0,), (1,)])
@pytest.mark.parametrize("delta_f", [3.0, -2e6])
def test_gaussian_work_gives_its_free_energy(directions, delta_f):
    works = [work / 0.4 if index in directions else None for index, work in enumerate(gaussian(1, 5000, delta_f))]
    result = analyze(*works, beta=0.4)
    assert result.reliable
    for estimate in result, *result.cross_checks.values():
        assert abs(estimate.delta_f - delta_f / 0.4) < 4 * estimate.stderr < 0.25


@pytest.mark.parametrize(("directions", "sd", "memory"), [(2, 2.0, 0.0), (2, 1.0, 0.8), (1, 0.5, 0.0), (1, 0.5, 0.8)])
def test_intervals_cover(directions, sd, memory):
    results = [analyze(*gaussian(sd, memory=memory, seed=seed)[:directions], beta=1) for seed in range(300)]
    covered = [result.interval[0] < 3 < result.interval[1] for result in results if result.reliable]
    assert len(covered) >= 270
    assert 0.92 <= np.mean(covered) <= 0.98


def cycles(correlation, count, seed):
    one, other = np.random.default_rng(seed).normal(size=(2, count))
    return 3.5 + one, -2.5 + correlation * one + math.sqrt(1 - correlation**2) * other


@pytest.mark.parametrize(("correlation", "paired"), [(-0.9, True), (-0.9, None), (0.9, True), (0.9, None)])
def test_paired_cycles_have_the_error_of_their_scatter(correlation, paired):
    results = [analyze(*cycles(correlation, 200, seed), beta=1, paired=paired) for seed in range(300)]
    assert np.mean([result.reliable for result in results]) > 0.98
    assert np.std([(result.delta_f - 3) / result.stderr for result in results]) == pytest.approx(1, abs=0.12)
    assert says(results[0], "--paired") == (paired is None)


def test_pairs_are_what_the_user_says():
    works = cycles(-0.9, 200, 0)
    paired, separate = (analyze(*works, beta=1, paired=said) for said in (True, False))
    assert paired.delta_f == separate.delta_f
    assert paired.stderr / separate.stderr == pytest.approx(math.sqrt(1.9), rel=0.05)
    for forward, reverse, said, cause in [
        (works[0], works[1][1:], True, "199 reverse"),
        (works[0], None, True, "0 reverse"),
        (*np.sort(works), True, "sorted"),
        (*works, "yes", "True, False or None"),
    ]:
        with pytest.raises(InputError, match=cause):
            analyze(forward, reverse, beta=1, paired=said)


def test_a_heavy_tail_is_unreliable_alone_and_fine_with_the_reverse():
    # A well that becomes ten times softer at once.
    squares = np.random.default_rng(0).normal(size=(2, 5000)) ** 2 / 2
    alone, both = analyze(-0.9 * squares[0], beta=1), analyze(-0.9 * squares[0], 9 * squares[1], beta=1)
    assert not alone.reliable
    assert says(alone, "run about")
    assert both.reliable
    assert abs(both.delta_f - math.log(0.1) / 2) < 4 * both.stderr < 0.1


@pytest.mark.parametrize("directions", [1, 2])
@pytest.mark.parametrize("sd", [9.0, 60.0])
def test_no_overlap_is_unreliable_with_a_large_error(directions, sd):
    result = analyze(*gaussian(sd, 200)[:directions], beta=1)
    assert not result.reliable
    assert result.stderr > 5
    assert result.interval[0] < 3 < result.interval[1]
    assert not says(result, "--reverse-negated")


@pytest.mark.parametrize(("sd", "delta_f"), [(1, -4), (1, 0.2), (1, 1.5), (1, 30), (0, 3), (0, -3), (3, 1), (10, 200)])
def test_the_wrong_sign_is_named(sd, delta_f):
    forward, reverse = gaussian(sd, 500, delta_f)
    result = analyze(forward, -reverse, beta=1)
    assert not result.reliable
    assert says(result, "--reverse-negated")
    assert result.interval[0] <= delta_f + 0.1


def test_the_wrong_temperature_breaks_crooks_relation():
    result = analyze(*gaussian(2, 2000, 10), beta=1.5)
    assert not result.reliable
    assert says(result, "temperature")


def test_an_impossibly_low_work_is_named():
    forward, reverse = gaussian()
    forward[41] = -16
    result = analyze(forward, reverse, beta=1)
    assert not result.reliable
    assert says(result, "Value 42 of the forward")


def test_drift_is_unreliable():
    forward = gaussian(0.5, 4000)[0] + np.repeat([0.15, 0.0], 2000)
    result = analyze(forward, beta=1)
    assert not result.reliable
    assert says(result, "drifts")


def test_sorting_changes_nothing_but_a_note():
    works = gaussian()
    result = analyze(*np.sort(works), beta=1)
    assert result.stderr == pytest.approx(analyze(*works, beta=1).stderr)
    assert says(result, "sorted")


def test_infinite_work_is_counted_and_weighs_nothing():
    # A quarter of the first state, and half of the second, lie outside the other.
    generator = np.random.default_rng(0)
    forward, reverse = (np.where(generator.random(4000) < fraction, np.inf, 0.0) for fraction in (0.25, 0.5))
    result = analyze(forward, reverse, beta=1)
    assert result.reliable
    assert result.diagnostics["forward_infinite"] == np.isinf(forward).sum()
    for estimate in result, *result.cross_checks.values():
        assert abs(estimate.delta_f - math.log(0.5 / 0.75)) < 4 * estimate.stderr < 0.1
    assert analyze([1.0, math.inf], beta=1).delta_f == pytest.approx(1 + math.log(2))


@pytest.mark.parametrize("reverse", [None, [-0.3] * 50])
def test_constant_work_is_the_answer(reverse):
    result = analyze([0.1 + 0.2] * 100, reverse, beta=7)
    assert result.reliable
    assert (result.delta_f, result.stderr) == pytest.approx((0.3, 0), abs=1e-12)


@pytest.mark.parametrize("reverse", [None, [-2.5]])
def test_a_single_value_has_no_error_bar(reverse):
    result = analyze([2.5], reverse, beta=1)
    assert (result.delta_f, result.stderr, result.reliable) == (2.5, math.inf, False)


def test_tensors_count_as_arrays():
    forward = torch.tensor(gaussian()[0], dtype=torch.bfloat16, requires_grad=True)
    assert analyze(forward, beta=1).delta_f == analyze(forward.tolist(), beta=1).delta_f
    assert analyze(list(forward), beta=1).delta_f == analyze(forward[:, None], beta=1).delta_f


@pytest.mark.parametrize(
    ("forward", "cause"),
    [
        ([1, math.nan], r"forward\[1\].*NaN"),
        ([1, -math.inf], "−∞"),
        ([math.inf], "Every"),
        ([], "empty"),
        (None, "no work"),
        ("work.dat", "neuralfe analyze"),
        ([1j], "real numbers"),
        ([[1], [2, 3]], "not an array"),
        (np.ones((3, 2)), r"\(3, 2\)"),
        (np.ma.masked_equal([1.0, 2.0], 2), "masked"),
        (np.broadcast_to(1.0, 10**9), "limit"),
        ([-1e300], "no real work"),
    ],
)
def test_bad_work_is_refused_with_its_cause(forward, cause):
    with pytest.raises(InputError, match=cause):
        analyze(forward, beta=1)
