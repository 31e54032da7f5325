"""The classical estimate: population annealing."""

import math

import numpy as np
import torch
from scipy.special import logsumexp

from neuralfe.diagnostics.verdict import LARGEST_ERROR, Verdict
from neuralfe.estimators.averages import WeightedMean
from neuralfe.estimators.populations import PopulationEstimate, agree
from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.mcmc.confinement import energy_drift
from neuralfe.result import Array, Estimate, Result, WeightedSamples
from neuralfe.routes.measurement import Observable, observe
from neuralfe.routes.report import audit_exploration, audit_profile, in_units, report
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Device
from neuralfe.smc.exploration import Exploration, explore, hot_route
from neuralfe.smc.tempering import anneal_leg
from neuralfe.systems.problem import Problem
from neuralfe.workflow.opening import open_run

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
    return anneal_from(explore(system, run, run.budget.part(0.25)), run.budget.part(0.97))


@torch.no_grad()
def anneal_from(
    exploration: Exploration, budget: Budget, target: float | None = None, observable: Observable | None = None
) -> Result:
    """Spends `budget`, or as much of it as an error of `target` kT needs, on the route that the exploration found
    sound.
    """
    run, ranks = exploration.run, exploration.run.ranks
    direct = ranks.agree(
        exploration.routes_agree or (exploration.route is exploration.direct and not exploration.hides_channel)
    )
    fractions = (exploration.direct if direct else exploration.best_profile).fractions
    legs = 2 if direct else 2 * len(fractions) + 3
    rounds: list[list[PopulationEstimate]] = []
    last = exploration.ends[1]
    whole, budget = budget, budget.part(0.92)
    while True:
        clock = Budget(None)
        fineness = _fineness(exploration, budget, legs, target, len(rounds))
        found, last = (
            _direct_round(exploration, budget, fineness) if direct else _hot_round(exploration, budget, fineness)
        )
        rounds.append(found)
        routes = _pooled(rounds, exploration)
        delta_f, stderr = _combined(routes)
        run.monitor.progress("anneal", min(budget.used(1, 1), 1.0))
        if budget.left is not None:
            finished = budget.left < max(4 * exploration.leg_effort, 0.1 * clock.elapsed) or budget.used(0, 1) > 0.9
        else:
            finished = target is None or len(rounds) == _MOST_ROUNDS
        if ranks.agree(finished or (target is not None and stderr[-1] < 0.9 * target)):
            break
    run.monitor.progress("anneal", 1.0)

    verdict = Verdict(Estimate(float(delta_f[-1]), float(stderr[-1])), exploration.system.beta, GROUPS * ranks.size - 1)
    _audit(verdict, routes, exploration, direct)
    _audit_equilibrium(verdict, last, whole)
    if whole.seconds is not None:
        verdict.diagnostics["estimate_seconds"] = whole.elapsed
    at = exploration.system.route(torch.as_tensor(routes[0].fractions)).numpy()
    profile = in_units(at, delta_f, stderr, exploration)
    if direct:
        audit_profile(verdict, profile, exploration)
    audit_exploration(verdict, exploration)
    verdict.diagnostics |= {
        "rounds": len(rounds),
        "populations": GROUPS * ranks.size,
        "walkers": len(last) * ranks.size,
    }
    x, spread = exploration.system.unflatten(last.x), routes[0].weight_sd
    mean = WeightedMean(GROUPS)
    if observable is not None:
        mean.add(np.zeros(len(x)), observe(observable, x))
    return report(
        verdict,
        exploration,
        method="annealing" if direct else "annealing through a higher temperature",
        paths=len(last) * len(rounds) * len(routes) * ranks.size,
        ess_fraction=1 / (1 + spread**2),
        weight_sd=spread,
        profile=profile,
        average=mean.average(independent=False),
        samples=WeightedSamples(x.cpu(), torch.full((len(x),), 1 / len(x), dtype=torch.float64)),
    )


def _fineness(exploration: Exploration, budget: Budget, legs: int, target: float | None, done: int) -> float:
    """Stages as short as the time allows. Towards a target they shorten round by round, since it may be near."""
    affordable = (
        _FINEST if budget.left is None else 0.8 * exploration.fineness * budget.left / legs / exploration.leg_effort
    )
    usual = _FINEST if target is None and budget.left is not None else 4.0 * 2 ** min(done, 8)
    return max(min(affordable, usual, _FINEST), 0.25)


def _fresh(exploration: Exploration, end: int) -> Chains:
    """The exploration's own chains move on, so that each round starts from new samples."""
    for _ in range(3):
        exploration.ends[end].move()
    return exploration.ends[end]


def _direct_round(exploration: Exploration, budget: Budget, fineness: float) -> tuple[list[PopulationEstimate], Chains]:
    stops = exploration.direct.fractions[1:].tolist()
    there = anneal_leg(_fresh(exploration, 0), (0, 1), (1, 1), budget.part(0.5), fineness, stops)
    exploration.run.monitor.progress("anneal", min(budget.used(1, 2), 1.0))
    back = anneal_leg(_fresh(exploration, 1), (1, 1), (0, 1), budget.part(1.0), fineness, stops)
    forward, reverse = (PopulationEstimate.along(exploration.direct.fractions, leg.log_z) for leg in (there, back))
    return [forward, PopulationEstimate(reverse.fractions, reverse.log_z[::-1])], there.stops[-1]


def _hot_round(exploration: Exploration, budget: Budget, fineness: float) -> tuple[list[PopulationEstimate], Chains]:
    route, ends = hot_route((_fresh(exploration, 0), exploration.ends[1]), exploration.heat, budget.part(1.0), fineness)
    return [route], ends[-1]


def _pooled(rounds: list[list[PopulationEstimate]], exploration: Exploration) -> list[PopulationEstimate]:
    """Each population's mean over the rounds, which share its starts; and every rank's populations side by side."""
    log_z = logsumexp([[route.log_z for route in found] for found in rounds], axis=0) - math.log(len(rounds))
    doubt = float(np.mean(exploration.run.ranks.gather(np.mean([found[0].doubt for found in rounds]))))
    return [
        PopulationEstimate(rounds[0][0].fractions, part, doubt)
        for part in np.concatenate(exploration.run.ranks.gather(log_z), -1)
    ]


def _combined(routes: list[PopulationEstimate]) -> tuple[Array, Array]:
    """The plain mean of the directions. Reverse chains descend from forward ones and share their blind spots, so a
    smaller error in reverse earns no more weight.
    """
    values, errors = np.array([r.delta_f for r in routes]), np.array([r.stderr for r in routes])
    return values.mean(0), np.maximum(np.sqrt((errors**2).sum(0)) / len(routes), values.std(0) / 2)


def _audit(verdict: Verdict, routes: list[PopulationEstimate], exploration: Exploration, direct: bool) -> None:
    if not verdict.estimate.stderr < LARGEST_ERROR:
        verdict.fail(
            f"The populations scatter by {routes[0].weight_sd:.2g} times their mean, so a few of them rule it and the "
            "error is only a guess. Give at least four times the time."
        )
    if not direct:
        verdict.compare(
            "annealing at the system's own temperature", exploration.run.ranks.agree(exploration.direct.end), None
        )
        return
    forward, reverse = routes
    verdict.compare("the forward direction", forward.end, None)
    verdict.compare("the reverse direction", reverse.end, None)
    points = range(1, len(forward.fractions)) if exploration.system.wants_profile else [-1]
    if split := [index for index in points if not agree(forward.at(index), reverse.at(index))]:
        one, other = (verdict.in_units(route.at(split[-1])) for route in routes)
        verdict.dissent += [forward.end, reverse.end]
        verdict.fail(
            f"{forward.fractions[split[-1]]:.0%} of the way along, annealing forward gives {one} and in reverse "
            f"{other}. {_DISAGREEMENT}"
        )
    if (hot := exploration.run.ranks.agree(exploration.hot)) is not None:
        verdict.compare("annealing through a higher temperature", hot.end, _DISAGREEMENT)


def _audit_equilibrium(verdict: Verdict, chains: Chains, budget: Budget) -> None:
    """Chains that have kept up with λ stay as they are when they move on. Those that lag go on drifting."""
    change, moves = energy_drift(chains, budget)
    drift = chains.run.ranks.agree(change)
    verdict.diagnostics["drift"] = drift
    if drift > 4.5:
        verdict.fail(
            f"The energies of the annealed samples moved by {drift:.0f} standard errors in {moves} further moves. They "
            "had not reached all of the end state, so ΔF is probably too high. Give more time, or use free_energy()."
        )
