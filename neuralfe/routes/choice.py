"""Tries each route briefly, spends on the best, falls back on the next if that fails, and pools those that agree."""

import dataclasses
import math
from collections.abc import Sequence
from contextlib import suppress

from neuralfe.diagnostics.verdict import Verdict
from neuralfe.estimators.populations import agree, inverse_variance_mean
from neuralfe.mcmc.chains import GROUPS
from neuralfe.result import Estimate, Result
from neuralfe.routes.annealing import Annealing
from neuralfe.routes.base import Forecast, Job, Route
from neuralfe.routes.frugal import FewAxes, OneWell, Solid
from neuralfe.routes.given_samples import judge_samples
from neuralfe.routes.learned_paths import Flow, GuidedPaths, ObviousFlow
from neuralfe.routes.learned_starts import LearnedStarts
from neuralfe.routes.report import identify, report
from neuralfe.routes.self_trained import SelfTrained
from neuralfe.runtime.budget import EvaluationsSpentError

# In the order of their pilots.
ROUTES: list[type[Route]] = [
    SelfTrained,
    Solid,
    OneWell,
    FewAxes,
    ObviousFlow,
    LearnedStarts,
    Flow,
    GuidedPaths,
    Annealing,
]


def solve(job: Job, routes: Sequence[type[Route]]) -> Result:
    run, results = job.run, list[Result]()
    with run.rationed():
        identify(job)  # It takes a few evaluations, which may be gone by the end.
        try:
            _spend(job, [kind(job) for kind in routes], results)
        except EvaluationsSpentError:
            results = results or [_unfinished(job)]
        result = results[-1]
        with suppress(EvaluationsSpentError):
            result = judge_samples(result, job)
    return job.system.describe(dataclasses.replace(result, energy_evaluations=sum(run.ranks.gather(run.evaluations))))


def _spend(job: Job, waiting: list[Route], results: list[Result]) -> None:
    """Adds each better result to `results`, so that one is at hand if the evaluations run out."""
    run, tried, reason = job.run, dict[Route, Forecast](), "too little time to learn"
    while _pilot(waiting, tried):
        best = min(tried, key=lambda route: (not tried[route].decisive, tried[route].inefficiency))
        forecast = tried.pop(best)
        # Pilots cannot tell two close routes apart. Both then work, and each is a check on the other.
        close = not forecast.decisive and any(
            other.inefficiency < 2 * forecast.inefficiency for other in tried.values()
        )
        shared = close and not results and job.target is None and run.budget.seconds is not None
        result, annealed = best.work(run.budget.part(0.5 if shared else 0.97)), best.last_resort
        if annealed and not best.exclusive:
            reason = "the learned sampler was no better" if tried and not results else reason
            result = dataclasses.replace(result, method=f"{result.method} ({reason})")
        if results and results[-1].reliable:
            result = _pooled(results[-1], result)
        elif results:
            result = _after_failure(result, results[-1], annealed)
        results.append(result)
        late = run.budget.left is not None and run.budget.used(0, 1) > 0.93
        hopeless = job.explored and bool(job.exploration.warnings)
        if run.ranks.agree(late or hopeless or (not shared and (result.reliable or annealed))):
            return
        reason = "beside another route" if result.reliable else f"{best.name} failed its audit"


def _pilot(waiting: list[Route], tried: dict[Route, Forecast]) -> bool:
    """Moves routes from `waiting` to `tried` until one is decisive. Returns whether there is any to work."""
    while waiting and not any(forecast.decisive for forecast in tried.values()):
        route = waiting.pop(0)
        if not route.applies():
            continue
        if route.exclusive:
            waiting.clear()
        tried[route] = Forecast(0.0, decisive=True) if route.exclusive else route.pilot()
    return bool(tried)


def _pooled(first: Result, second: Result) -> Result:
    """The sharper of two routes' results, with their mean by inverse variance. An unreliable `second` is only listed.
    """
    estimates = [Estimate(result.delta_f, result.stderr) for result in (first, second)]
    names = [result.method.partition(" (")[0] for result in (first, second)]
    checks = first.cross_checks | dict(zip(names, estimates, strict=True))
    if not second.reliable:
        return dataclasses.replace(first, cross_checks=checks)
    verdict = Verdict(inverse_variance_mean(estimates), 1.0, freedom=GROUPS - 1)
    if not agree(*estimates):
        verdict.dissent += estimates
        verdict.fail(
            f"Two routes give {estimates[0]} and {estimates[1]}, so one misses part of a state. Give more time."
        )
    sharper = min(first, second, key=lambda result: result.stderr)
    return dataclasses.replace(
        sharper,
        delta_f=verdict.estimate.delta_f,
        stderr=verdict.estimate.stderr,
        interval=verdict.interval,
        reliable=verdict.reliable,
        warnings=(*verdict.warnings, *sharper.warnings),
        method=", pooled with ".join(names),
        cross_checks=checks,
        sampler=first.sampler or second.sampler,
    )


def _after_failure(later: Result, failed: Result, annealed: bool) -> Result:
    """Missed paths raise an estimate, so a failed route's lower one may have found what annealing did not."""
    other, own = (Estimate(result.delta_f, result.stderr) for result in (failed, later))
    if not later.reliable and failed.stderr < later.stderr:
        low, high = zip(failed.interval, later.interval, strict=True)
        checks = failed.cross_checks | {later.method.partition(" (")[0]: own}
        return dataclasses.replace(failed, interval=(min(low), max(high)), cross_checks=checks)
    result = dataclasses.replace(
        later,
        cross_checks=later.cross_checks | {"the learned sampler": other},
        diagnostics=later.diagnostics | {"failed_audit": failed.warnings[0]},
    )
    if not (annealed and other.delta_f < own.delta_f and math.isfinite(other.stderr)) or agree(other, own):
        return result
    warning = (
        f"The learned sampler, though it failed its own audit, gives a lower ΔF of {other}. Its paths may reach a "
        "region that annealing misses. Give more time."
    )
    interval = (min(result.interval[0], failed.interval[0]), result.interval[1])
    return dataclasses.replace(result, reliable=False, interval=interval, warnings=(*result.warnings, warning))


def _unfinished(job: Job) -> Result:
    """The exploration's rough estimate, if it got as far as one."""
    verdict = Verdict(job.exploration.route.end if job.explored else Estimate(math.nan, math.inf), job.system.beta)
    enough = max(4 * job.run.allowed * job.run.ranks.size, 2e6)
    verdict.fail(f"The evaluations ran out before an estimate could be audited. Allow about {enough:.0e} of them.")
    return report(verdict, job, method="annealing (unfinished)", paths=0, ess_fraction=0.0, weight_sd=math.inf)
