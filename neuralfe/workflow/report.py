"""From a method's evidence to the `Result` that reports it."""

import dataclasses
import math
from typing import Any

from neuralfe.diagnostics.audit import audit
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.result import Estimate, Result
from neuralfe.runtime.run import Run
from neuralfe.systems.fingerprint import fingerprint, probe_points
from neuralfe.systems.problem import Problem

_OWN = ("samples", "record", "sampler")  # Fields that are too large to exchange, so each rank keeps its own.


def identify(system: Problem, run: Run) -> dict[str, Any]:
    if run.fingerprint is None:
        run.fingerprint = fingerprint(system, probe_points(system))
    return run.fingerprint


def of_each_rank(evidence: Evidence, run: Run) -> list[Evidence]:
    own = {name: value for name, value in evidence.fields.items() if name in _OWN}
    shared = {name: value for name, value in evidence.fields.items() if name not in _OWN}
    each = run.ranks.gather(dataclasses.replace(evidence, fields=shared))
    return [dataclasses.replace(one, fields={**one.fields, **own}) for one in each]


def report(evidence: Evidence, system: Problem, run: Run, remedy: str | None = None) -> Result:
    """Audits `evidence`, and puts it in the energy's units. `remedy` is for a call that has no budget to raise.

    Every rank reports the leader's, since each has explored with noise of its own.
    """
    evidence, evaluations, beta = of_each_rank(evidence, run)[0], sum(run.ranks.gather(run.evaluations)), system.beta
    verdict = audit(evidence, lambda factor: remedy or _advice(run, evaluations + system.probe_evaluations, factor))
    (low, high), fields = verdict.interval, dict(evidence.fields)
    known: dict[str, Any] = {"beta": beta, "system": identify(system, run)}
    if run.seconds is not None:
        known["seconds"] = run.stopwatch.elapsed
    if not system.has_equilibrium:
        known["functional"] = True
    if system.absolute:
        known["absolute"] = True
        fields["profile"] = fields.get("profile") if system.wants_profile else None
    delta_f, stderr = verdict.estimate.delta_f / beta + 0.0, verdict.estimate.stderr / beta
    if (profile := fields.get("profile")) is not None and evidence.profile_ends_in_estimate:
        profile = fields["profile"] = dataclasses.replace(
            profile, delta_f=profile.delta_f.copy(), stderr=profile.stderr.copy()
        )
        profile.delta_f[-1], profile.stderr[-1] = delta_f, stderr
    return Result(
        delta_f=delta_f,
        stderr=stderr,
        interval=(low / beta, high / beta),
        reliable=verdict.reliable,
        warnings=tuple(verdict.warnings),
        seed=run.seed,
        energy_evaluations=evaluations,
        diagnostics=verdict.diagnostics | known,
        unit=system.unit,
        cross_checks={name: Estimate(e.delta_f / beta, e.stderr / beta) for name, e in verdict.checks.items()},
        **fields,
    )


def _advice(run: Run, evaluations: int, factor: float) -> str:
    """In terms of whichever budget has limited the job, rounded up to one digit."""

    def more(spent: float) -> int:
        needed = max(min(max(factor, 2.0), 1e4) * spent, 1.0)
        unit = 10 ** math.floor(math.log10(needed))
        return math.ceil(needed / unit) * unit

    if run.seconds is not None and run.evaluations < 0.8 * run.allowed:
        return f"Allow about {more(run.seconds):,} seconds."
    if run.allowed == math.inf and not run.costly:
        return f"Allow about {more(run.stopwatch.elapsed):,} seconds."
    return f"Allow about {more(evaluations):,} evaluations."
