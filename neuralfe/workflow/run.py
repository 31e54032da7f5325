"""Runs methods on a problem. It alone owns the clock, the ranks and the decision to stop."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress

from neuralfe.diagnostics.evidence import Comparison, Estimator, Evidence
from neuralfe.result import Estimate, Result
from neuralfe.runtime.budget import Budget, EvaluationsSpentError
from neuralfe.runtime.run import Run
from neuralfe.systems.graph import LARGE
from neuralfe.systems.problem import Problem
from neuralfe.workflow.given_samples import judge_samples
from neuralfe.workflow.pooling import pooled_report
from neuralfe.workflow.report import identify, report

_SAMPLING = 0.96  # Of the time that is left. The rest is for the checks.
_CAUTIOUS = 0.6  # Of that, for a method that another may have to take over from.
_FIRST_LOOK, _MOST_FOR_A_TARGET = 0.1, 300  # Sampling towards a target, over the effort that went into preparing.
_REACHES_FARTHER = "Though that failed its own audit, it may reach a region that this method misses. Give more time."


def run_methods(
    methods: Sequence[Estimator], system: Problem, run: Run, target: float | None = None, share: float = 1.0
) -> Result:
    """The first reliable result of the `methods`, or else the last result. `target` is an error in kT that is enough.

    Each method prepares as if a `share` of the budget were all there is.
    """
    result, passed_over = None, ""
    with run.rationed():
        identify(system, run)  # It takes a few evaluations, which may be gone by the end.
    with run.rationed(punctual=system.dim > LARGE and system.material is None):
        with suppress(EvaluationsSpentError):
            for method in methods:
                with _on_its_ranks(method, run):
                    suits = method.prepare(run.budget.part(share))
                if not all(run.ranks.gather(suits)):
                    continue
                fraction = 1.0 if method is methods[-1] or method.confident else _CAUTIOUS
                found = _sampled(method, system, run, target, fraction, result)
                if found is not None and result is not None:
                    diagnostics = found.diagnostics | {"failed_audit": result.warnings[0]}
                    found = dataclasses.replace(found, method=f"{found.method} {passed_over}", diagnostics=diagnostics)
                result, passed_over = found or result, f"({method.name} failed its audit)"
                if (found is not None and found.reliable) or run.ranks.agree(run.budget.used(0, 1) > 0.85):
                    break
        result = result or _unfinished(system, run)
        with suppress(EvaluationsSpentError):
            result = judge_samples(result, system, run)
    return system.describe(dataclasses.replace(result, energy_evaluations=sum(run.ranks.gather(run.evaluations))))


def _on_its_ranks(method: Estimator, run: Run) -> AbstractContextManager[None]:
    return nullcontext() if method.collective else run.apart()


def _sampled(
    method: Estimator, system: Problem, run: Run, target: float | None, fraction: float, failed: Result | None
) -> Result | None:
    """Spends `fraction` of the budget, and the rest too if the result is then reliable; or only what `target` needs.

    Missed paths raise an estimate, so if an earlier method has `failed` with a lower one, that counts against this.
    """
    began, earlier = run.effort, list[Comparison]()
    if failed is not None:
        estimate = Estimate(failed.delta_f * system.beta, failed.stderr * system.beta)
        earlier.append(Comparison("the learned sampler", estimate, _REACHES_FARTHER, side=-1))

    def after(budget: Budget) -> Result | None:
        with _on_its_ranks(method, run):
            with suppress(EvaluationsSpentError):
                method.extend(budget)
            evidence = method.evidence()
        if not all(run.ranks.gather(evidence is not None)) or evidence is None:
            return None
        timed = {} if run.seconds is None else {"estimate_seconds": run.effort - began}
        evidence = dataclasses.replace(
            evidence, diagnostics={**evidence.diagnostics, **timed}, comparisons=[*evidence.comparisons, *earlier]
        )
        return report(evidence, system, run) if method.collective else pooled_report(evidence, system, run)

    if target is None and fraction == 1 and method.free_checks and _is_counted(run):
        return after(run.allowance(_SAMPLING * max(run.evaluations_left, 1)))
    if target is None:
        result = after(run.budget.part(_SAMPLING * fraction))
        if result is None or not result.reliable or fraction == 1 or run.budget.left is None:
            return result
        return after(run.budget.part(_SAMPLING)) or result
    return _towards(target / system.beta, after, run)


def _is_counted(run: Run) -> bool:
    return run.seconds is None and run.allowed < math.inf


def _towards(target: float, after: Callable[[Budget], Result | None], run: Run) -> Result | None:
    """Samples in growing steps until the error is `target`, in the energy's units. `after` takes one step."""
    began, whole = run.effort, run.budget.part(_SAMPLING)
    effort, result = _FIRST_LOOK * began, None
    while True:
        result = after(run.for_effort(min(effort, whole.left or math.inf))) or result
        spent, error = run.effort - began, math.inf if result is None else result.stderr
        sound = result is not None and result.reliable
        # A failed check may only lack samples, so it gets as much again as the preparation had.
        settled = error <= target if sound else spent > began
        if run.ranks.agree(settled or whole.used(spent, _MOST_FOR_A_TARGET * began) > 0.97):
            return result
        # Aims a fifth beyond the target, so that a dip of the estimated error does not end the run.
        effort = spent * min(max(1.2 * (error / target) ** 2 - 1, 0.3 if sound else 1.0), 4.0)


def _unfinished(system: Problem, run: Run) -> Result:
    fields = {"method": "unfinished", "paths": 0, "ess_fraction": 0.0, "weight_sd": math.inf}
    enough = f"{float(f'{max(4 * run.evaluations * run.ranks.size, 5000, 500 * system.dim):.0e}'):,.0f} evaluations"
    if run.seconds is not None and run.stopwatch.elapsed / run.seconds > run.evaluations / run.allowed:
        enough = f"{float(f'{5 * run.stopwatch.elapsed:.0e}'):g} seconds"
    warning = f"The budget ran out before there was an estimate to check. Allow about {enough}."
    evidence = Evidence(beta=system.beta, sampled=Estimate(run.so_far, math.inf), warnings=[warning], fields=fields)
    result = report(evidence, system, run)
    return dataclasses.replace(result, warnings=result.warnings[:1])
