"""A cross-check on few paths must not fail an estimate on many."""

import numpy as np
import pytest

from neuralfe.control.weighted_paths import against_reverse
from neuralfe.diagnostics.agreement import comparisons
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.estimators.weights import WeightSums
from neuralfe.result import Estimate


@pytest.mark.parametrize(("unseen", "fails"), [(1e-4, False), (3e-3, True)])
def test_what_ten_thousand_paths_cannot_have_seen_is_no_disagreement(unseen, fails):
    """The whole run has met a rare place where the weight is 0, and the paths that are kept have not."""
    noise = np.random.default_rng(0)
    forward, reverse = (WeightSums.of(1e-5 * noise.normal(size=10_240), 32) for _ in range(2))
    evidence = Evidence(beta=1.0, sampled=Estimate(unseen, 1e-6), forward=forward, reverse=reverse)
    found = Evidence(beta=1.0, sampled=evidence.sampled, comparisons=against_reverse(evidence, True)[0])
    assert (comparisons(found) is not None) == fails
