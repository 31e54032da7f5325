"""The classical route: population annealing in both directions."""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import logsumexp

from neuralfe.diagnostics.verdict import Verdict
from neuralfe.estimators.averages import WeightedMean
from neuralfe.estimators.populations import PopulationEstimate
from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.mcmc.drift import burn_in, drift
from neuralfe.mcmc.metric import stiffness_ratio
from neuralfe.result import Array, Estimate, Result, WeightedSamples
from neuralfe.routes.base import Forecast, Route
from neuralfe.routes.measurement import observe
from neuralfe.routes.report import audit_exploration, in_units, report
from neuralfe.runtime.budget import Budget
from neuralfe.smc.exploration import hot_route
from neuralfe.smc.tempering import anneal_leg

_FINEST = 32.0  # Beyond this, more rounds do as well as shorter stages.
_MOST_ROUNDS = 64  # Towards a target, where there is no clock.

Round = tuple[list[PopulationEstimate], Chains]  # An estimate for each direction, and samples of the end state.


class Annealing(Route):
    name = "annealing"
    last_resort = True

    def applies(self) -> bool:
        return True

    def pilot(self) -> Forecast:
        """The exploration was one."""
        exploration = self.job.exploration
        route = exploration.best_profile
        variance = float((route.stderr[1:] ** 2).mean()) if self.system.wants_profile else route.end.stderr**2
        inefficiency = variance * exploration.leg_effort * (1 if route is exploration.direct else 4)
        return self.run.ranks.agree(Forecast(math.inf if exploration.hidden else inefficiency))

    @torch.no_grad()
    def work(self, budget: Budget) -> Result:
        exploration, ranks, target = self.job.exploration, self.run.ranks, self.job.target
        sound = exploration.routes_agree or (exploration.route is exploration.direct and not exploration.hides_channel)
        # Behind a barrier the direct route may agree only because it is so noisy.
        noisy = exploration.hot is not None and exploration.direct.end.stderr > 2 * exploration.hot.end.stderr
        direct = ranks.agree(sound and (self.system.wants_profile or not noisy))
        for chains in exploration.ends[exploration.exact_start :]:
            burn_in(chains, budget.part(0.1))
        self.counted = self._sound_directions()
        rounds: list[list[PopulationEstimate]] = []
        whole, budget = budget, budget.part(0.92)
        legs = len(self.counted) if direct else 2 * len((exploration.hot or exploration.direct).fractions) + 3
        while True:
            clock = budget.of(None)
            fineness = self._fineness(budget, legs, len(rounds))
            found, last = self._direct_round(budget, fineness) if direct else self._hot_round(budget, fineness)
            rounds.append(found)
            routes = self._pooled(rounds)
            delta_f, stderr = _combined(routes)
            self.run.monitor.progress("anneal", min(budget.used(1, 1), 1.0))
            if budget.left is not None:
                finished = budget.left < max(4 * exploration.leg_effort, 0.1 * clock.elapsed) or budget.used(0, 1) > 0.9
            else:
                finished = target is None or len(rounds) == _MOST_ROUNDS
            if ranks.agree(finished or (target is not None and stderr[-1] < 0.9 * target)):
                break
        self.run.monitor.progress("anneal", 1.0)

        verdict = Verdict(Estimate(float(delta_f[-1]), float(stderr[-1])), self.system.beta, GROUPS * ranks.size - 1)
        at = self.system.route(torch.as_tensor(routes[0].fractions)).numpy()
        profile = in_units(at, delta_f, stderr, self.job)
        seen = self._compare(verdict, routes, direct) | ranks.agree(self._inspect(last.clone(), whole))
        audit_exploration(verdict, exploration, profile=profile if direct else None, **seen)
        if self.run.seconds is not None:
            verdict.diagnostics["estimate_seconds"] = whole.elapsed
        counts = {"rounds": len(rounds), "populations": GROUPS * ranks.size, "walkers": len(last) * ranks.size}
        verdict.diagnostics |= counts
        x, spread, mean = self.system.unflatten(last.x), routes[0].weight_sd, WeightedMean(GROUPS)
        if self.job.observable is not None:
            mean.add(np.zeros(len(x)), observe(self.job.observable, x))
        return report(
            verdict,
            self.job,
            method="annealing" if direct else "annealing through a higher temperature",
            paths=len(last) * len(rounds) * len(routes) * ranks.size,
            ess_fraction=1 / (1 + spread**2),
            weight_sd=spread,
            profile=profile,
            average=mean.average(independent=False),
            samples=WeightedSamples(x.cpu(), torch.full((len(x),), 1 / len(x), dtype=torch.float64)),
        )

    def _fineness(self, budget: Budget, legs: int, done: int) -> float:
        """Stages as short as the time allows. Towards a target they shorten round by round, since it may be near."""
        exploration, left = self.job.exploration, budget.left
        affordable = _FINEST if left is None else 0.8 * exploration.fineness * left / legs / exploration.leg_effort
        usual = _FINEST if self.job.target is None and left is not None else 4.0 * 2 ** min(done, 8)
        return max(min(affordable, usual, _FINEST), 0.25)

    def _fresh(self, end: int) -> Chains:
        """The exploration's own chains move on, so that each round starts from new samples."""
        chains = self.job.exploration.ends[end]
        for _ in range(3):
            chains.move()
        return chains

    def _direct_round(self, budget: Budget, fineness: float) -> Round:
        fractions = self.job.exploration.direct.fractions
        there = anneal_leg(
            self._fresh(0), (0, 1), (1, 1), budget.part(1 / len(self.counted)), fineness, fractions[1:].tolist()
        )
        forward = PopulationEstimate.along(fractions, there.log_z)
        self.run.monitor.progress("anneal", min(budget.used(1, 2), 1.0))
        if 1 not in self.counted:
            return [forward], there.stops[-1]
        back = anneal_leg(self._fresh(1), (1, 1), (0, 1), budget.part(1.0), fineness, fractions[1:].tolist())
        reverse = PopulationEstimate(fractions, PopulationEstimate.along(fractions, back.log_z).log_z[::-1])
        return [(forward, reverse)[index] for index in self.counted], there.stops[-1]

    def _sound_directions(self) -> list[int]:
        """Ground that a wall frees is only counted, and slowly filled. A direction that frees none is used alone."""
        first, last = self.job.exploration.ends
        frees = [
            bool(one.system.reduced(other.x, one.node["lam"]).isposinf().any()) and (one.met_wall or other.met_wall)
            for one, other in ((first, last), (last, first))
        ]
        return self.run.ranks.agree([index for index in (0, 1) if all(frees) or not frees[index]])

    def _hot_round(self, budget: Budget, fineness: float) -> Round:
        exploration = self.job.exploration
        route, ends = hot_route((self._fresh(0), exploration.ends[1]), exploration.heat, budget.part(1.0), fineness)
        return [route], ends[-1]

    def _pooled(self, rounds: list[list[PopulationEstimate]]) -> list[PopulationEstimate]:
        """Each population's mean over the rounds, which share its starts; and every rank's populations side by side."""
        gather = self.run.ranks.gather
        log_z = logsumexp([[route.log_z for route in found] for found in rounds], axis=0) - math.log(len(rounds))
        doubt = float(np.mean(gather(np.mean([found[0].doubt for found in rounds]))))
        return [PopulationEstimate(rounds[0][0].fractions, part, doubt) for part in np.concatenate(gather(log_z), -1)]

    def _compare(self, verdict: Verdict, routes: list[PopulationEstimate], direct: bool) -> dict[str, Any]:
        exploration, agree = self.job.exploration, self.run.ranks.agree
        if not direct:
            verdict.compare("annealing at the system's own temperature", agree(exploration.direct.end), None)
            return {}
        heated = {"heated": agree(exploration.hot and exploration.hot.end)}
        if len(routes) == 1:
            return heated
        forward, reverse = routes
        verdict.compare("the forward direction", forward.end, None)
        verdict.compare("the reverse direction", reverse.end, None)
        points = range(1, len(forward.fractions)) if self.system.wants_profile else [-1]
        return heated | {"directions": [(forward.fractions[k], forward.at(k), reverse.at(k)) for k in points]}

    def _inspect(self, last: Chains, budget: Budget) -> dict[str, Any]:
        exploration = self.job.exploration
        ends = [last] if exploration.exact_start else [exploration.ends[0].clone(), last]
        drifts = [drift(chains, budget.part(1 / (len(ends) - index))) for index, chains in enumerate(ends)]
        return {"drifts": drifts, "stiffness": max(stiffness_ratio(chains, moves=2) for chains in ends)}


def _combined(routes: list[PopulationEstimate]) -> tuple[Array, Array]:
    """The plain mean of the directions, whose biases are opposite; by inverse variance if reverse is far noisier.

    Reverse chains descend from forward ones and share their blind spots, so a smaller error earns them no more weight.
    """
    values, errors = np.array([r.delta_f for r in routes]), np.array([r.stderr for r in routes])
    weights = errors[:, -1] ** -2.0 if errors[-1, -1] > 2 * errors[0, -1] > 0 else np.ones(len(routes))
    weights /= weights.sum()
    mean = weights @ values
    return mean, np.maximum(np.sqrt(weights**2 @ errors**2), np.sqrt(weights @ (values - mean) ** 2) / 2)
