"""The classical method: population annealing in both directions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.special import logsumexp

from neuralfe.diagnostics.agreement import OUT_OF_REACH
from neuralfe.diagnostics.evidence import Comparison, Evidence
from neuralfe.estimators.averages import Observable, WeightedMean, observe
from neuralfe.estimators.populations import PopulationEstimate
from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.mcmc.confinement import UnconfinedError
from neuralfe.mcmc.drift import burn_in, drift
from neuralfe.mcmc.exploration import Exploration, hot_route
from neuralfe.mcmc.metric import stiffness_ratio
from neuralfe.mcmc.tempering import DeadEndError, anneal_leg
from neuralfe.models.path import GeometricPath
from neuralfe.result import Array, Estimate, WeightedSamples
from neuralfe.runtime.budget import Budget

_FINEST, _USUAL = 32.0, 4.0  # Beyond the first, more rounds do as well as shorter stages.

Round = tuple[list[PopulationEstimate], Chains]  # An estimate for each direction, and samples of the end state.


class Annealing:
    name, collective, confident, free_checks = "annealing", False, True, False

    def __init__(self, explore: Callable[[], Exploration], observable: Observable | None = None) -> None:
        self.explore, self.observable = explore, observable
        self.rounds: list[list[PopulationEstimate]] = []
        self.inspected: dict[str, Any] = {}

    @torch.no_grad()
    def prepare(self, budget: Budget) -> bool:
        self.exploration = exploration = self.explore()
        self.heat, exploration.run.so_far = exploration.heat, exploration.direct.end.delta_f
        sound = exploration.routes_agree or (exploration.route is exploration.direct and not exploration.hides_channel)
        # Behind a barrier the direct route may agree only because it is so noisy, or because both have missed a well.
        hot = exploration.hot
        barred = hot is not None and (exploration.hidden != 0 or exploration.direct.end.stderr > 2 * hot.end.stderr)
        self.direct = sound and (exploration.system.wants_profile or not barred)
        for chains in exploration.ends[exploration.exact_start :]:
            burn_in(chains, budget.part(0.1))
        self.counted = self._sound_directions()
        return True

    @torch.no_grad()
    def extend(self, budget: Budget) -> None:
        exploration, whole, budget = self.exploration, budget, budget.part(0.92)
        stations = len((exploration.hot or exploration.direct).fractions)
        legs, self.inspected = len(self.counted) if self.direct else 2 * stations + 3, {}
        while True:
            clock, left = budget.of(None), budget.left
            fineness = _USUAL if left is None else 0.8 * exploration.fineness * left / legs / exploration.leg_effort
            step = self._direct_round if self.direct else self._hot_round
            found, self.last = step(budget, max(min(fineness, _FINEST), 0.25))
            self.rounds.append(found)
            exploration.run.so_far = found[0].end.delta_f
            exploration.run.monitor.progress("anneal", min(budget.used(1, 1), 1.0))
            if budget.used(1, 1) > 0.9 or (budget.left or 0) < max(4 * exploration.leg_effort, 0.1 * clock.elapsed):
                break
        exploration.run.monitor.progress("anneal", 1.0)
        ends = [self.last.clone()] if exploration.exact_start else [exploration.ends[0].clone(), self.last.clone()]
        drifts = [drift(chains, whole.part(1 / (len(ends) - index))) for index, chains in enumerate(ends)]
        self.inspected = {"drifts": drifts, "stiffness": max(stiffness_ratio(chains, moves=2) for chains in ends)}

    def evidence(self) -> Evidence | None:
        if not self.inspected:
            return None
        exploration, system, routes = self.exploration, self.exploration.system, self._pooled()
        delta_f, stderr = _combined(routes)
        profile = exploration.in_units(routes[0].fractions, delta_f, stderr)
        own = system.state if isinstance(system, GeometricPath) else system  # Only a state knows its bounds.
        x, spread, mean = own.unflatten(self.last.x), routes[0].weight_sd, WeightedMean(GROUPS)
        if self.observable is not None:
            mean.add(np.zeros(len(x)), observe(self.observable, x))
        counts = {"rounds": len(self.rounds), "populations": GROUPS, "walkers": len(x), "heat": self.heat}
        return Evidence(
            sampled=Estimate(float(delta_f[-1]), float(stderr[-1])),
            freedom=GROUPS - 1,
            profile=profile if self.direct and system.wants_profile else None,
            diagnostics=counts | {"drift": max(self.inspected["drifts"])[0], "stiffness": self.inspected["stiffness"]},
            fields={
                "method": "annealing" if self.direct else "annealing through a higher temperature",
                "paths": len(x) * len(self.rounds) * len(routes),
                "ess_fraction": 1 / (1 + spread**2),
                "weight_sd": spread,
                "profile": profile,
                "average": mean.average(independent=False),
                "samples": WeightedSamples(x.cpu(), torch.full((len(x),), 1 / len(x), dtype=torch.float64)),
            },
            **self._compared(routes),
            **self.inspected,
            **exploration.seen(),
        )

    def _fresh(self, end: int) -> Chains:
        """The exploration's own chains move on, so that each round starts from new samples."""
        chains = self.exploration.ends[end]
        for _ in range(3):
            chains.move()
        return chains

    def _direct_round(self, budget: Budget, fineness: float) -> Round:
        fractions = self.exploration.direct.fractions
        stops = fractions[1:].tolist()
        there = anneal_leg(self._fresh(0), (0, 1), (1, 1), budget.part(1 / len(self.counted)), fineness, stops)
        forward = PopulationEstimate.along(fractions, there.log_z)
        self.exploration.run.monitor.progress("anneal", min(budget.used(1, 2), 1.0))
        if 1 not in self.counted:
            return [forward], there.stops[-1]
        back = anneal_leg(self._fresh(1), (1, 1), (0, 1), budget.part(1.0), fineness, stops)
        reverse = PopulationEstimate(fractions, PopulationEstimate.along(fractions, back.log_z).log_z[::-1])
        return [(forward, reverse)[index] for index in self.counted], there.stops[-1]

    def _sound_directions(self) -> list[int]:
        """Ground that a wall frees is only counted, and slowly filled. A direction that frees none is used alone."""
        first, last = self.exploration.ends
        frees = [
            bool(one.system.reduced(other.x, one.node["lam"]).isposinf().any()) and (one.met_wall or other.met_wall)
            for one, other in ((first, last), (last, first))
        ]
        return [index for index in (0, 1) if all(frees) or not frees[index]]

    def _hot_round(self, budget: Budget, fineness: float) -> Round:
        """A heavy tail may be confined, and yet not be once it is heated. Longer legs can show that where the
        exploration did not, and then the heat is lowered. Only rounds of one heat can be pooled.
        """
        while True:
            try:
                route, ends = hot_route((self._fresh(0), self.exploration.ends[1]), self.heat, budget.part(1), fineness)
                return [route], ends[-1]
            except (UnconfinedError, DeadEndError):
                if self.heat == 1:
                    raise
                self.heat, self.rounds = math.sqrt(self.heat) if self.heat > 1.5 else 1.0, []

    def _pooled(self) -> list[PopulationEstimate]:
        """Each population's mean over the rounds, which share its starts."""
        rounds = self.rounds
        log_z = logsumexp([[route.log_z for route in found] for found in rounds], axis=0) - math.log(len(rounds))
        doubt = float(np.mean([found[0].doubt for found in rounds]))
        return [PopulationEstimate(rounds[0][0].fractions, part, doubt) for part in log_z]

    def _compared(self, routes: list[PopulationEstimate]) -> dict[str, Any]:
        exploration, others = self.exploration, []
        if not self.direct:
            return {"comparisons": [Comparison("annealing at the system's own temperature", exploration.direct.end)]}
        if exploration.hot is not None:
            meaning = f"{OUT_OF_REACH} Give more time, or use free_energy()."
            others.append(Comparison("annealing through a higher temperature", exploration.hot.end, meaning))
        if len(routes) == 1:
            return {"comparisons": others}
        forward, reverse = routes
        others += [Comparison("the forward direction", forward.end), Comparison("the reverse direction", reverse.end)]
        points = range(1, len(forward.fractions)) if exploration.system.wants_profile else [-1]
        directions = [(forward.fractions[k], forward.at(k), reverse.at(k)) for k in points]
        return {"comparisons": others, "directions": directions}


def _combined(routes: list[PopulationEstimate]) -> tuple[Array, Array]:
    """The plain mean of the directions, whose biases are opposite; by inverse variance if reverse is far noisier.

    Reverse chains descend from forward ones and share their blind spots, so a smaller error earns them no more weight.
    """
    values, errors = np.array([r.delta_f for r in routes]), np.array([r.stderr for r in routes])
    weights = errors[:, -1] ** -2.0 if errors[-1, -1] > 2 * errors[0, -1] > 0 else np.ones(len(routes))
    weights /= weights.sum()
    mean = weights @ values
    return mean, np.maximum(np.sqrt(weights**2 @ errors**2), np.sqrt(weights @ (values - mean) ** 2) / 2)
