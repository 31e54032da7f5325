"""What lies between a system's two ends, which a bridge itself never visits."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from neuralfe.bridge.sampling import Sampling
from neuralfe.estimators.populations import agree
from neuralfe.mcmc.exploration import Exploration
from neuralfe.mcmc.settling import settled
from neuralfe.result import Estimate, Profile


def annealed_check(
    exploration: Exploration, samplings: Sequence[Sampling], estimate: Estimate, fields: Mapping[str, Any]
) -> dict[str, Any]:
    """The exploration's profile, warnings and estimate, as fields of `Evidence`."""
    annealed, profile = exploration.route.end, exploration.profile()
    if not agree(annealed, estimate) and math.isfinite(estimate.delta_f):
        gap = (annealed.delta_f - estimate.delta_f) / exploration.system.beta
        profile.stderr[1:] = np.hypot(profile.stderr[1:], gap)
    others = settled(exploration, estimate, lambda end: samplings[-end].chains[-end].x)
    return {"comparisons": others, "warnings": exploration.warnings, "fields": {**fields, "profile": profile}}


@torch.no_grad()
def reweighted_profile(sampling: Sampling, estimate: Estimate) -> Profile:
    """Draws that serve both ends, weighted anew for the states between them."""
    system, first = sampling.target.system, sampling.kept[0]
    count = min(len(first.x), sampling.sums.count // 200)
    fractions = system.profile_fractions if count >= 200 else np.array([0.0, 1.0])
    lams, values = system.route(torch.as_tensor(fractions)), [Estimate(0.0, 0.0)]
    x, log_weights = first.x[: max(count, 1)], first.log_p[0, : max(count, 1)]
    minus_log_q = log_weights + system.reduced(x, system.end(0, x))
    for lam in lams[1:-1]:
        there = (minus_log_q - system.reduced(x, lam.to(x))).nan_to_num(-math.inf, -math.inf, -math.inf)
        error = (there.softmax(0) - log_weights.softmax(0)).norm()
        values.append(Estimate(float(log_weights.logsumexp(0) - there.logsumexp(0)), float(error)))
    columns = np.array([(value.delta_f, value.stderr) for value in (*values, estimate)]).T / system.beta
    return Profile(lams.numpy(), *columns)
