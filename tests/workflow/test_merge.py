import dataclasses

import numpy as np
import pytest

import neuralfe as nfe
from neuralfe.catalog.small import harmonic


@pytest.fixture(scope="module")
def job():
    return nfe.jarzynski(harmonic(1.0, 2.0).system, paths=2000, steps=16, seed=0)


def variant(job, seed, **changes):
    return dataclasses.replace(job, seed=seed, **changes)


def test_like_jobs_merge_as_one_long_job(job):
    merged = nfe.merge([variant(job, 1, delta_f=0.30, stderr=0.02), variant(job, 2, delta_f=0.34, stderr=0.02)])
    assert merged.delta_f == pytest.approx(-np.log(np.exp([-0.30, -0.34]).mean()))
    assert merged.stderr == pytest.approx(0.02 / 2**0.5, rel=1e-3)
    assert merged.reliable and merged.paths == 4000
    assert merged.profile.stderr == pytest.approx(job.profile.stderr / 2**0.5)


def test_a_sharper_method_outweighs_a_blunt_one(job):
    merged = nfe.merge(
        [variant(job, 1, delta_f=0.3, stderr=0.05), variant(job, 2, delta_f=0.35, stderr=1e-4, method="x")]
    )
    assert (merged.delta_f, merged.stderr) == pytest.approx((0.35, 1e-4), rel=1e-3)


def test_jobs_that_disagree_or_are_unreliable_give_an_unreliable_result(job):
    apart = nfe.merge([job, variant(job, 1, delta_f=job.delta_f + 1)])
    assert not apart.reliable and apart.interval[0] < job.delta_f < job.delta_f + 1 < apart.interval[1]
    assert not nfe.merge([job, variant(job, 1, reliable=False)]).reliable


def test_a_repeated_seed_or_another_system_is_refused(job):
    with pytest.raises(nfe.InputError, match="same seed"):
        nfe.merge([nfe.merge([job, variant(job, 1)]), job])
    with pytest.raises(nfe.InputError, match="not of one system"):
        nfe.merge([job, nfe.jarzynski(harmonic(1.0, 2.1).system, paths=100, steps=4, seed=1)])
