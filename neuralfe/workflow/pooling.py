"""One result from ranks that have each worked alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from neuralfe.diagnostics.evidence import Comparison, Evidence
from neuralfe.result import Array, Average, Estimate, Profile, Result
from neuralfe.runtime.run import Run
from neuralfe.systems.problem import Problem
from neuralfe.workflow.report import of_each_rank, report

_APART = "They have sampled different wells. Give more time."


def pooled_report(evidence: Evidence, system: Problem, run: Run) -> Result:
    """The plain mean over the ranks. It is reliable if each is, and if they agree."""
    if run.ranks.size == 1:
        return report(evidence, system, run)
    each = of_each_rank(evidence, run)
    with run.apart():
        worst = min(each, key=lambda one: report(one, system, run).reliable)
    delta_f, stderr = map(float, _mean([(one.sampled.delta_f, one.sampled.stderr) for one in each]))
    farthest = max((one.estimate for one in each), key=lambda one: abs(one.delta_f - delta_f))
    unreached = [one.unreached for one in each]
    pooled = replace(
        worst,
        sampled=Estimate(delta_f, stderr),
        freedom=sum(one.freedom for one in each),
        # Each falls as one over the number of samples, and those add.
        unreached=1 / sum(1 / part for part in unreached) if all(unreached) else 0.0,
        comparisons=[*worst.comparisons, Comparison("one of the ranks", farthest, _APART)],
        # Ranks are compared only at the end of a profile, so nothing vouches for a part of one.
        diagnostics={name: value for name, value in worst.diagnostics.items() if name != "reliable_where_it_holds"},
        fields={**worst.fields, **_pooled_fields(each)},
    )
    return report(pooled, system, run)


def _pooled_fields(each: Sequence[Evidence]) -> dict[str, Any]:
    """The count of paths; and the profile and the average, where every rank has one that fits the others'."""
    fields: dict[str, Any] = {"paths": sum(one.fields["paths"] for one in each)}
    profiles = [profile for one in each if (profile := one.fields.get("profile")) is not None]
    if len(profiles) == len(each) and all(np.array_equal(one.at, profiles[0].at) for one in profiles):
        fields["profile"] = Profile(profiles[0].at, *_mean([(one.delta_f, one.stderr) for one in profiles]))
    averages = [average for one in each if (average := one.fields.get("average")) is not None]
    if len(averages) == len(each):
        fields["average"] = Average(*_mean([(one.value, one.stderr) for one in averages]))
    return fields


def _mean(estimates: Sequence[tuple[float | Array, float | Array]]) -> tuple[Array, Array]:
    """Of independent values with their errors."""
    values, errors = map(np.array, zip(*estimates, strict=True))
    return values.mean(0), np.sqrt(np.square(errors).sum(0)) / len(errors)
