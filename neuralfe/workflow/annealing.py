"""The classical estimate: population annealing."""

import math

import numpy as np
import torch
from scipy.special import logsumexp

from neuralfe.equilibrium.annealing import anneal_leg
from neuralfe.equilibrium.confinement import energy_drift
from neuralfe.equilibrium.scout import Survey, hot_route, scout
from neuralfe.equilibrium.walkers import GROUPS, Walkers
from neuralfe.estimators.audit import LARGEST_ERROR, Verdict
from neuralfe.estimators.averages import WeightedMean
from neuralfe.estimators.populations import Route, agree
from neuralfe.result import Array, Estimate, Result, WeightedSamples
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Device
from neuralfe.systems.problem import Problem
from neuralfe.workflow.measurement import Observable, observe
from neuralfe.workflow.opening import open_run
from neuralfe.workflow.verdict import audit_profile, audit_survey, in_units, report

_FINEST = 32.0  # Beyond this, more rounds do as well as shorter stages.
_MOST_ROUNDS = 64  # Towards a target, where there is no clock.
_DISAGREEMENT = (
    "A well is out of reach of one of them, or the annealing is too fast for the slowest motion. Give more time."
)


def anneal(system: Problem, *, seconds: float | None = None, seed: int | None = None, device: Device = None) -> Result:
    """ΔF by population annealing in both directions, checked against a route through a higher temperature.

    The error is the scatter between independent populations.
    """
    run = open_run(system, seconds, seed, device)
    return anneal_from(scout(system, run, run.budget.part(0.25)), run.budget.part(0.97))


@torch.no_grad()
def anneal_from(
    survey: Survey, budget: Budget, target: float | None = None, observable: Observable | None = None
) -> Result:
    """Spends `budget`, or as much of it as an error of `target` kT needs, on the route that the scout found sound."""
    run, team = survey.run, survey.run.team
    direct = team.agree(survey.routes_agree or (survey.route is survey.direct and not survey.hides_channel))
    shares = (survey.direct if direct else survey.best_profile).shares
    legs = 2 if direct else 2 * len(shares) + 3
    rounds: list[list[Route]] = []
    last = survey.ends[1]
    whole, budget = budget, budget.part(0.92)
    while True:
        clock = Budget(None)
        fineness = _fineness(survey, budget, legs, target, len(rounds))
        found, last = _direct_round(survey, budget, fineness) if direct else _hot_round(survey, budget, fineness)
        rounds.append(found)
        routes = _pooled(rounds, survey)
        delta_f, stderr = _combined(routes)
        run.monitor.progress("anneal", min(budget.used(1, 1), 1.0))
        if budget.left is not None:
            finished = budget.left < max(4 * survey.leg_effort, 0.1 * clock.elapsed) or budget.used(0, 1) > 0.9
        else:
            finished = target is None or len(rounds) == _MOST_ROUNDS
        if team.agree(finished or (target is not None and stderr[-1] < 0.9 * target)):
            break
    run.monitor.progress("anneal", 1.0)

    verdict = Verdict(Estimate(float(delta_f[-1]), float(stderr[-1])), survey.system.beta, GROUPS * team.size - 1)
    _audit(verdict, routes, survey, direct)
    _audit_equilibrium(verdict, last, whole)
    if whole.seconds is not None:
        verdict.diagnostics["estimate_seconds"] = whole.elapsed
    at = survey.system.route(torch.as_tensor(routes[0].shares)).numpy()
    profile = in_units(at, delta_f, stderr, survey)
    if direct:
        audit_profile(verdict, profile, survey)
    audit_survey(verdict, survey)
    verdict.diagnostics |= {"rounds": len(rounds), "populations": GROUPS * team.size, "walkers": len(last) * team.size}
    x, spread = survey.system.unflatten(last.x), routes[0].weight_sd
    mean = WeightedMean(GROUPS)
    if observable is not None:
        mean.add(np.zeros(len(x)), observe(observable, x))
    return report(
        verdict,
        survey,
        method="annealing" if direct else "annealing through a higher temperature",
        paths=len(last) * len(rounds) * len(routes) * team.size,
        ess_fraction=1 / (1 + spread**2),
        weight_sd=spread,
        profile=profile,
        average=mean.average(independent=False),
        samples=WeightedSamples(x.cpu(), torch.full((len(x),), 1 / len(x), dtype=torch.float64)),
    )


def _fineness(survey: Survey, budget: Budget, legs: int, target: float | None, done: int) -> float:
    """Stages as short as the time allows. Towards a target they shorten round by round, since it may be near."""
    affordable = _FINEST if budget.left is None else 0.8 * survey.fineness * budget.left / legs / survey.leg_effort
    usual = _FINEST if target is None and budget.left is not None else 4.0 * 2 ** min(done, 8)
    return max(min(affordable, usual, _FINEST), 0.25)


def _fresh(survey: Survey, end: int) -> Walkers:
    """The scout's own walkers move on, so that each round starts from new samples."""
    for _ in range(3):
        survey.ends[end].move()
    return survey.ends[end]


def _direct_round(survey: Survey, budget: Budget, fineness: float) -> tuple[list[Route], Walkers]:
    stops = survey.direct.shares[1:].tolist()
    there = anneal_leg(_fresh(survey, 0), (0, 1), (1, 1), budget.part(0.5), fineness, stops)
    survey.run.monitor.progress("anneal", min(budget.used(1, 2), 1.0))
    back = anneal_leg(_fresh(survey, 1), (1, 1), (0, 1), budget.part(1.0), fineness, stops)
    forward, reverse = (Route.along(survey.direct.shares, leg.log_z) for leg in (there, back))
    return [forward, Route(reverse.shares, reverse.log_z[::-1])], there.stops[-1]


def _hot_round(survey: Survey, budget: Budget, fineness: float) -> tuple[list[Route], Walkers]:
    route, ends = hot_route((_fresh(survey, 0), survey.ends[1]), survey.heat, budget.part(1.0), fineness)
    return [route], ends[-1]


def _pooled(rounds: list[list[Route]], survey: Survey) -> list[Route]:
    """Each population's mean over the rounds, which share its starts; and every rank's populations side by side."""
    log_z = logsumexp([[route.log_z for route in found] for found in rounds], axis=0) - math.log(len(rounds))
    doubt = float(np.mean(survey.run.team.gather(np.mean([found[0].doubt for found in rounds]))))
    return [Route(rounds[0][0].shares, part, doubt) for part in np.concatenate(survey.run.team.gather(log_z), -1)]


def _combined(routes: list[Route]) -> tuple[Array, Array]:
    """The plain mean of the directions. Reverse walkers descend from forward ones and share their blind spots, so a
    smaller error in reverse earns no more weight.
    """
    values, errors = np.array([r.delta_f for r in routes]), np.array([r.stderr for r in routes])
    return values.mean(0), np.maximum(np.sqrt((errors**2).sum(0)) / len(routes), values.std(0) / 2)


def _audit(verdict: Verdict, routes: list[Route], survey: Survey, direct: bool) -> None:
    if not verdict.estimate.stderr < LARGEST_ERROR:
        verdict.fail(
            f"The populations scatter by {routes[0].weight_sd:.2g} times their mean, so a few of them rule it and the "
            "error is only a guess. Give at least four times the time."
        )
    if not direct:
        verdict.compare("annealing at the system's own temperature", survey.run.team.agree(survey.direct.end), None)
        return
    forward, reverse = routes
    verdict.compare("the forward direction", forward.end, None)
    verdict.compare("the reverse direction", reverse.end, None)
    points = range(1, len(forward.shares)) if survey.system.wants_profile else [-1]
    if split := [index for index in points if not agree(forward.at(index), reverse.at(index))]:
        one, other = (verdict.in_units(route.at(split[-1])) for route in routes)
        verdict.dissent += [forward.end, reverse.end]
        verdict.fail(
            f"{forward.shares[split[-1]]:.0%} of the way along, annealing forward gives {one} and in reverse {other}. "
            f"{_DISAGREEMENT}"
        )
    if (hot := survey.run.team.agree(survey.hot)) is not None:
        verdict.compare("annealing through a higher temperature", hot.end, _DISAGREEMENT)


def _audit_equilibrium(verdict: Verdict, walkers: Walkers, budget: Budget) -> None:
    """Walkers that have kept up with λ stay as they are when they move on. Those that lag go on drifting."""
    change, moves = energy_drift(walkers, budget)
    drift = walkers.run.team.agree(change)
    verdict.diagnostics["drift"] = drift
    if drift > 4.5:
        verdict.fail(
            f"The energies of the annealed samples moved by {drift:.0f} standard errors in {moves} further moves. They "
            "had not reached all of the end state, so ΔF is probably too high. Give more time, or use free_energy()."
        )
