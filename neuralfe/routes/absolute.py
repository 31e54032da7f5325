"""The absolute free energy of one state, from a trained model and Markov chains."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.estimators.averages import WeightedMean
from neuralfe.estimators.bridge import BridgeSums, gap
from neuralfe.estimators.weights import WeightSums
from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.mcmc.hamiltonian import hamiltonian
from neuralfe.mcmc.metric import curvatures
from neuralfe.mcmc.minima import Wells, blind_fraction
from neuralfe.models.path import GeometricPath
from neuralfe.result import Array, Estimate
from neuralfe.routes.measurement import Observable, observe
from neuralfe.runtime.budget import Budget
from neuralfe.smc.resampling import systematic
from neuralfe.smc.schedules import Schedule
from neuralfe.smc.tempering import smc
from neuralfe.training.likelihood import Draws, Learner, fit_of, is_stiff

_WITNESSES = 8 * GROUPS  # Chains in each of the two sets that only check the others.
_FEWEST_ROUNDS = 4
SHARP = 0.9  # An overlap above which the draws alone set the error.
_GOOD = 0.5  # An overlap above which the draws give averages, and not the chains.
_BEYOND = 3.0  # The weight beyond a frontier over that at it: the median on funnels and curved valleys.
_UNSEEN = 5.0  # The ln(w/Z) of a place that the draws do not measure.
_LACKING = 0.6  # Chains are slow to enter a neck: what they lack there, over the large weights that they hold.
_KEPT_NUMBERS = 2**21  # Of weighted samples.


class Absolute:
    """−ln Z by Bennett's ratio. With `steps`, both sides first switch through q^{1−t}·π^t, by Metropolis moves.

    Beside the chains that the model was trained with run two sets of witnesses: one from `untrained`, which owe nothing
    to the model, and one from the model's draws. All three must give the same answer.
    """

    def __init__(
        self, learner: Learner, untrained: Chains, steps: int, observable: Observable | None, wells: Wells | None = None
    ) -> None:
        self.run, self.system, self.steps, self.observable = learner.run, learner.system, steps, observable
        chains, self.count = learner.chains.clone(f"estimate {learner.model.end}"), len(learner.chains)
        stiff, learner = learner.stiff, Learner(learner.model, chains)
        self.learner = learner
        draws = learner.draw(learner.batch)
        self.fit = learner.fit = fit_of(draws.log_weights, learner.weigh_chains())
        drawn = draws.x[systematic(draws.log_weights, chains.generator)] if self.fit.overlap > 0 else chains.x
        witnesses = [x.unflatten(0, (-1, GROUPS)) for x in (untrained.x, drawn)]
        witnesses = [
            x[torch.arange(_WITNESSES // GROUPS) * len(x) * GROUPS // _WITNESSES].flatten(0, 1) for x in witnesses
        ]
        chains.state = chains.evaluate(torch.cat([chains.x, *witnesses]))
        frontier = self._frontier(draws) if self.fit.overlap > _GOOD and (stiff or is_stiff(chains)) else None
        self.frontier, self.narrows = frontier or 0.0, self.run.ranks.agree(frontier is not None)
        if wells is not None:
            self.frontier += blind_fraction(chains, wells, learner.weigh, self.fit.log_z) + wells.unseen
        self.first_x = chains.x[: self.count]
        self.path = GeometricPath(learner.model) if steps else None
        self.sums = BridgeSums(self.run.ranks.agree(self.fit.log_z), GROUPS)
        self.rounds: list[Array] = []  # Each: (three sets of chains, 2, ratios, groups).
        self.forward, self.reverse = WeightSums(1, GROUPS, True), WeightSums(1, GROUPS, False)
        self.mean, self.kept = WeightedMean(GROUPS), list[Draws]()
        self.running: list[tuple[float, float, float]] = []

    @torch.no_grad()
    def collect(self, budget: Budget, draws: float, target: float | None = None) -> None:
        """Until the budget is spent, there are that many `draws`, or the error is `target`; but for a few rounds at
        least.
        """
        # The chains only vouch for the tails of a good model, and carry half the estimate of a poor one.
        chain_fraction = 0.15 + 0.45 * (1 - self.fit.overlap) ** 2
        clock, on_chains, fewest = budget.of(None), 0.0, len(self.rounds) + _FEWEST_ROUNDS
        while len(self.rounds) < fewest or not (
            budget.used(0, 1) >= 1 or self.forward.count >= draws or self._on_target(target)
        ):
            batch = self._draw()
            behind = len(self.rounds) < fewest or self.steps > 0
            if budget.seconds is None:
                behind |= len(self.rounds) * len(batch.x) < 2 * chain_fraction * self.forward.count
            if behind or (budget.seconds is not None and on_chains < chain_fraction * clock.elapsed):
                began = clock.elapsed
                self._advance_chains(batch)
                on_chains += clock.elapsed - began
            self.run.monitor.progress("estimate", min(max(budget.used(0, 1), self.forward.count / max(draws, 1)), 1.0))

    @torch.no_grad()
    def _frontier(self, draws: Draws) -> float | None:
        """The weight of the narrowest places that the model reaches, which stands for what lies beyond them; None if it
        follows the state everywhere. Only for a good model: a poor one misses everywhere, and leans on its chains.
        """
        chains = self.learner.chains
        points, fraction = self.learner.beyond_frontier(draws, _UNSEEN)
        if not len(points):
            return None
        drawn, beyond = (curvatures(chains, chains.evaluate(x)) for x in (draws.x, points))
        narrow = beyond[beyond > 4 * drawn.median()]
        if not len(narrow):
            return None
        as_narrow = (drawn > narrow[:, None] / 2).double() @ draws.log_weights.softmax(0)
        # A few points are heavy for some other reason, and lie where much of the state is as narrow.
        near = float(as_narrow.clamp(max=as_narrow.quantile(0.75, interpolation="lower")).mean())
        return _BEYOND * min(near, 8 * fraction * len(narrow) / len(points))

    def _draw(self) -> Draws:
        draws = self.learner.draw(len(self.learner.chains) if self.steps else self.learner.batch)
        if self.steps:
            x, switched = self._switch(draws.x, 0)
            draws = draws._replace(x=x, log_weights=switched.masked_fill(draws.log_weights.isneginf(), -math.inf))
        log_weights = draws.log_weights.cpu().numpy()
        self.sums.add_draws(log_weights)
        self.forward.add(WeightSums.of(log_weights, GROUPS))
        if len(self.kept) * draws.x.numel() < _KEPT_NUMBERS and len(self.kept) < 16:
            self.kept.append(draws)
        if self.fit.overlap > _GOOD:
            self._observe(draws.x, log_weights)
        return draws

    def _advance_chains(self, draws: Draws) -> None:
        chains = self.learner.chains
        chains.move(adapt=False)
        log_weights = -self._switch(chains.x, 1)[1] if self.steps else self.learner.weigh_chains()
        parts = log_weights.cpu().numpy()
        self.rounds.append(np.stack([self.sums.of_chains(part) for part in np.split(parts, [self.count, -_WITNESSES])]))
        self.reverse.add(WeightSums.of(-parts[: self.count], GROUPS))
        if self.fit.overlap <= _GOOD:
            self._observe(chains.x[: self.count], np.zeros(self.count))
        self.learner.jump(draws, log_weights)
        if not self.running or self.forward.count > 1.1 * self.running[-1][0]:
            estimate = self.estimate()
            self.running.append((self.forward.count, estimate.delta_f, estimate.stderr))

    def _observe(self, x: Tensor, log_weights: Array) -> None:
        if self.observable is not None:
            self.mean.add(log_weights, observe(self.observable, self.system.unflatten(x)))

    def _switch(self, x: Tensor, begin: int) -> tuple[Tensor, Tensor]:
        """Annealed importance sampling from one end of the geometric path: where it ends, and its log-weights."""
        assert self.path is not None
        chains = self.learner.chains.moved_to(self.path, self.path.between[begin], x, "switch")

        def move(moving: Chains, stage: int) -> None:
            if stage < self.steps:
                hamiltonian(moving, False)

        leg = smc(chains, (begin, 1), (1 - begin, 1), Schedule(1 / self.steps), None, move)
        return leg.stops[-1].x, leg.log_weights

    def _settled(self, which: int = 0) -> list[Array]:
        return [found[which] for found in self.rounds[len(self.rounds) // 4 :]]

    def _on_target(self, target: float | None) -> bool:
        if target is None or not self.running:
            return False
        count, _, error = self.running[-1]
        enough = 0.85 * target * math.sqrt(self.run.ranks.size)
        return error * math.sqrt(count / self.forward.count) < enough and self.estimate().stderr < enough

    def estimate(self) -> Estimate:
        index = self.sums.best_ratio(self._settled(), self.count)
        found = self.sums.estimate(self._settled(), index)
        # The scatter of 32 groups is itself uncertain, and however alike the weights look, a few may go unseen.
        least = min(float(self.forward.stderr[-1]), 2 * found.stderr) if self.fit.overlap > SHARP else 0.0
        error = math.hypot(max(found.stderr, least), 1.5 / self.forward.count, self._lacking(index))
        return Estimate(found.delta_f, error)

    def _lacking(self, index: int) -> float:
        """The part of Z in large weights that chains and draws may both lack, judged by what either of them holds."""
        # Draws that find more Z than the chains allow for have met only the near end of a tail.
        lean = self.sums.imbalance(self._settled(), index)
        beyond_draws = _BEYOND * (-lean.delta_f - 1.5 * lean.stderr)
        in_neck = _LACKING * self.sums.heavy_part(self._settled()) if self.narrows else 0.0
        return max(0.0, beyond_draws, in_neck)

    def join_ranks(self) -> None:
        """Puts every rank's groups side by side. Nothing more can be collected after that."""
        if self.run.ranks.size == 1:
            return
        quarters = [np.mean(part, 0) for part in np.array_split(self.rounds, _FEWEST_ROUNDS)]
        own = (
            self.sums.draws,
            self.sums.counts,
            np.array(quarters),
            self.forward,
            self.reverse,
            self.mean,
            len(self.rounds),
        )
        draws, counts, rounds, forward, reverse, means, lengths = zip(*self.run.ranks.gather(own), strict=True)
        self.sums.draws, self.sums.counts = np.concatenate(draws, -1), np.concatenate(counts)
        self.rounds, self.count = list(np.concatenate(rounds, -1)), self.count * sum(lengths) // _FEWEST_ROUNDS
        self.forward, self.reverse, self.mean = forward[0], reverse[0], means[0]
        for rank in range(1, len(forward)):
            self.forward.add(forward[rank])
            self.reverse.add(reverse[rank])
            self.mean.join(means[rank])
        self.fit, self.running, self.frontier = self.run.ranks.agree((self.fit, self.running, self.frontier))

    @torch.no_grad()
    def _memory(self) -> float:
        """The largest correlation, over the model's coordinates, between where the chains began and where they are."""
        then, now = (
            self.learner.model.encode(x)[0].double() for x in (self.first_x, self.learner.chains.x[: len(self.first_x)])
        )
        then, now = ((y - y.mean(0)) / y.std(0) for y in (then, now))
        return float((then * now).mean(0).nan_to_num().max())

    def evidence(self) -> dict[str, Any]:
        own, index = self._settled(), self.sums.best_ratio(self._settled(), self.count)
        memory = self.run.ranks.agree(self._memory())
        halves = {
            "the chains that trained the model and chains that owe nothing to it": gap(own, self._settled(1), index),
            "the chains that trained the model and chains that began at its draws": gap(own, self._settled(2), index),
            "the chains' first half and their second": gap(own[: len(own) // 2], own[len(own) // 2 :], index),
        }
        if self.fit.overlap < SHARP:  # Beyond that the chains hold only a few large weights, too few to compare.
            halves["an estimate that leans on the chains and one that leans on the draws"] = self.sums.imbalance(
                own, index
            )
        shared = max(np.minimum(self.sums.draws.sum(1), np.sum(own, 0)[0].mean(1) * self.count))
        neck = math.hypot(self.estimate().stderr, self.frontier) if self.narrows else 0.0
        return {
            "halves": list(halves.items()),
            "shared": shared,
            "frontier": self.frontier,
            "memory": memory,
            "neck": neck,
        }
