import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neuralfe.estimators.bennett import bennett
from neuralfe.workflow.analyze import analyze


def gaussian_work(seed, sd, counts, delta_f):
    generator = np.random.default_rng(seed)
    return [generator.normal(sign * delta_f + sd**2 / 2, sd, n) for sign, n in zip((1, -1), counts, strict=True)]


counts = st.integers(30, 400)


@given(st.integers(0, 2**32), st.floats(0.05, 2.0), st.tuples(counts, counts), st.floats(-50, 50), st.floats(0.1, 10))
def test_every_estimate_agrees_with_pymbar(seed, sd, sizes, delta_f, beta):
    pymbar = pytest.importorskip("pymbar.other_estimators")
    forward, reverse = gaussian_work(seed, sd, sizes, delta_f)
    result = analyze(forward / beta, reverse / beta, beta=beta)
    with np.errstate():  # pymbar changes NumPy's handling of overflow.
        theirs = pymbar.bar(forward, reverse, relative_tolerance=1e-14)
    assert beta * result.delta_f == pytest.approx(theirs["Delta_f"], abs=1e-8)
    assert bennett(forward, reverse).stderr == pytest.approx(theirs["dDelta_f"], abs=1e-8)
    for method, estimator in ("Jarzynski", pymbar.exp), ("Gaussian", pymbar.exp_gauss):
        for name, sign, work in ("forward", 1, forward), ("reverse", -1, reverse):
            ours = result.cross_checks[f"{method} {name}"]
            assert beta * ours.delta_f == pytest.approx(sign * estimator(work)["Delta_f"], abs=1e-8)


@pytest.mark.parametrize("delta_f", [0.0, -2e6])
def test_nearly_constant_work_has_the_error_of_a_pooled_mean(delta_f):
    result = bennett(*gaussian_work(0, 1e-4, (3000, 1000), delta_f))
    assert result.stderr == pytest.approx(1e-4 / math.sqrt(4000), rel=0.05)
    assert abs(result.delta_f - delta_f) < 4 * result.stderr


@pytest.mark.parametrize("mean", [30.0, -30.0, 5000.0])
def test_no_overlap_gives_a_huge_error(mean):
    forward, reverse = np.random.default_rng(0).normal(mean, 1, (2, 100))
    result = bennett(forward, reverse)
    assert result.stderr > 1000
    assert result.overlap < 1e-6


def test_infinite_work_is_a_weight_of_zero():
    # A wall shuts off three quarters of the box.
    forward = np.where(np.random.default_rng(0).random(4000) < 0.25, 0.0, np.inf)
    result = bennett(forward, np.zeros(500))
    assert result.delta_f == pytest.approx(-math.log(np.mean(forward == 0)), abs=1e-10)
    assert result.stderr == pytest.approx(math.sqrt(3 / 4000), rel=0.05)


def test_copies_within_a_group_do_not_shrink_the_error():
    forward, reverse = gaussian_work(0, 1.0, (200, 200), 1.0)
    groups = np.repeat(np.arange(200) * 7, 10)
    copied = bennett(np.repeat(forward, 10), np.repeat(reverse, 10), groups, groups)
    assert copied.stderr == pytest.approx(bennett(forward, reverse).stderr * math.sqrt(200 / 199))


works = st.lists(st.floats(), max_size=6).map(np.array)


@pytest.mark.filterwarnings("error")
@given(works, works)
def test_any_floats_give_an_error_that_is_no_nan(forward, reverse):
    result = bennett(forward, reverse)
    assert result.stderr >= 0
    assert math.isfinite(result.delta_f) or result.stderr == math.inf


@pytest.mark.parametrize("vast", [1e15, 1e31, 1e75, 1e131])
@pytest.mark.parametrize("side", [0, 1])
def test_vast_work_on_most_paths_counts_as_infinite_work(vast, side):
    def with_most(work):
        sides = gaussian_work(0, 1.0, (300, 300), 400.0)
        sides[side][:200] = work
        return bennett(*sides)

    found, limit = with_most(vast), with_most(math.inf)
    assert (found.delta_f, found.stderr, found.overlap) == pytest.approx((limit.delta_f, limit.stderr, limit.overlap))
    assert found.delta_f == pytest.approx(400 + (-1) ** side * math.log(3), abs=0.4)
