"""ΔF as the difference of two absolute free energies, each by bridge sampling from a model with a density."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.bridge.curves import Curves
from neuralfe.bridge.learning import Learning
from neuralfe.bridge.profile import annealed_check, reweighted_profile
from neuralfe.bridge.sampling import FEWEST_ROUNDS, GOOD, Sampling
from neuralfe.bridge.starts import from_exploration, from_start
from neuralfe.bridge.target import Draws, Sizes, Target
from neuralfe.diagnostics.evidence import BridgeSeen, Evidence
from neuralfe.estimators.averages import Observable, WeightedMean, observe
from neuralfe.estimators.bridge import over_groups
from neuralfe.mcmc.chains import GROUPS
from neuralfe.mcmc.exploration import Exploration
from neuralfe.result import Estimate, Record, WeightedSamples
from neuralfe.runtime.budget import Budget, Cost, EvaluationsSpentError
from neuralfe.runtime.run import Run
from neuralfe.samplers.learned_start import LearnedStart
from neuralfe.systems.graph import LARGE
from neuralfe.systems.probes import start_log_z
from neuralfe.systems.problem import Problem

_POOR = 0.02  # An overlap below which draws and chains switch towards each other.
_MOST_STEPS, _SWITCHES = 32, 24  # Of one switch; and the rounds of them that the budget must allow.
_A_NAT, _MOST_LARGE_STEPS = 6, 10_000  # A large state's short steps: for each unit of divergence, and in all.
_SAMPLING, _AT_LEAST = 0.35, 0.15  # Its part of the evaluations; and of those that were spent before it.


class Bridge:
    """The `cost` of the energy sets the size of every stage.

    A system's `explore` gives first samples of both ends, a profile and a second estimate. With a `sampler`, its models
    are used. An `optional` bridge declines a problem that no model fits.
    """

    name, collective, confident = "the learned density", False, True

    def __init__(
        self,
        system: Problem,
        run: Run,
        cost: Cost,
        observable: Observable | None = None,
        explore: Callable[[], Exploration] | None = None,
        sampler: LearnedStart | None = None,
        optional: bool = False,
    ) -> None:
        self.system, self.run, self.evaluations, self.observable = system, run, cost.evaluations, observable
        self.explore, self.given, self.optional = explore, sampler, optional
        self.free_checks = system.absolute and explore is None
        exact = system.absolute or isinstance(system.start, Distribution)
        # One model serves both ends where they are alike, so that much of the noise cancels in ΔF.
        groups = [(1,)] if exact else [(0, 1)] if system.ends_alike else [(0,), (1,)]
        sizes = Sizes.within(cost, sum(map(len, groups)), system.dim, run.device)
        self.targets = [Target(system, ends, sizes) for ends in groups]
        self.shares = self.targets[0].shares
        self.learnings, self.samplings, self.mean = list[Learning](), list[Sampling](), WeightedMean(GROUPS)
        self.draws = math.inf  # The most of them.
        self.known = 0.0  # ln Z of a first end that needs no model.
        self.sampler = LearnedStart(system, {})
        if sampler is not None:
            self.sampler.progress, self.sampler.history = dict(sampler.progress), list(sampler.history)

    def prepare(self, budget: Budget) -> bool:
        budget = self._choose(budget, 1.0)
        if self.optional and self._overlap < _POOR:
            self.train(budget.part(0.12))
            if self._overlap < _POOR:
                return False
        if self.given is None:
            self.train(budget.part(self.shares.training))
        for done, learning in enumerate(self.learnings):
            share = 1 / (len(self.learnings) - done)
            learning.audit(budget.part(self.shares.auditing * share), self.given is None, self._curves)
        self._hold_models()
        each = budget.part(1 / len(self.learnings)).left
        self.samplings = [
            Sampling(learning, self._steps(learning), self._observer(learning), self.counted, budget.of(each))
            for learning in self.learnings
        ]
        return True

    def learn(self, budget: Budget) -> None:
        """Spends all on the models."""
        self.train(self._choose(budget, 1 - _SAMPLING))

    def _choose(self, budget: Budget, fraction: float) -> Budget:
        """Finds the modes of each end, and a model of it. Returns the budget, which without a limit is a `fraction` of
        the usual evaluations.
        """
        self.exploration = exploration = None if self.explore is None else self.explore()
        if isinstance(self.system.start, Distribution):
            self.known = start_log_z(self.system)
        whole = self._limited(budget, fraction)
        budget = whole.part(self.shares.choosing)
        for done, target in enumerate(self.targets):
            own, before = budget.part(1 / (len(self.targets) - done)), self.learnings[0].modes.chains if done else None
            if exploration is None:
                start = from_start(target, self.run, before, own.part(0.28))
            else:
                start = from_exploration(target, exploration)
            given = None if self.given is None else self.given.model_at(target.ends[0])
            self.learnings.append(Learning(target, start, own, whole, given))
        self._hold_models()
        self._note_estimate()
        return whole

    def _note_estimate(self) -> None:
        ends = [
            (end, log_z)
            for each in self.learnings
            for end, log_z in zip(each.target.ends, each.trainer.fit.log_z, strict=True)
        ]
        self.run.so_far = self.known + sum(float(log_z) * (-1 if end else 1) for end, log_z in ends)

    @property
    def _overlap(self) -> float:
        return min(learning.trainer.fit.overlap for learning in self.learnings)

    def train(self, budget: Budget) -> None:
        """Each model gets time in proportion to the error that it would leave."""
        waiting = sorted(self.learnings, key=_need)
        while waiting:
            fraction = _need(waiting[0]) / sum(map(_need, waiting))
            waiting.pop(0).train(budget.part(fraction), self._curves)
        self._note_estimate()

    def counted(self, draws: Draws) -> None:
        """Sees every batch of draws that counts."""

    def _limited(self, budget: Budget, fraction: float, least: float = 0.0) -> Budget:
        return budget if budget.seconds is not None else self.run.allowance(max(fraction * self.evaluations, least))

    def _hold_models(self) -> None:
        self.sampler.hold({end: each.model for each in self.learnings for end in each.target.ends})

    def _curves(self, learning: Learning) -> Curves:
        self._hold_models()
        return Curves(self.sampler, learning.trainer)

    def _steps(self, learning: Learning) -> int:
        """A switch of K steps leaves about 1/K of the divergence. It is chosen from training's samples alone."""
        fit, chains = learning.trainer.fit, learning.trainer.chains
        if fit.overlap > _POOR or fit.divergence == math.inf or len(chains) > 1 or len(chains[0]) < GROUPS:
            return 0
        # The model's gradient costs about as much as two of the energy's.
        if self.system.dim > LARGE:  # `Sampling` cuts them down to a few long switches.
            return int(min(_A_NAT * fit.divergence, _MOST_LARGE_STEPS))
        evaluations = learning.target.sizes.evaluations
        affordable = _SAMPLING * evaluations / (_SWITCHES * 12 * len(chains[0]) * chains[0].length)
        steps = int(min(fit.divergence, affordable, _MOST_STEPS))
        return steps if steps >= 4 else 0

    def _observer(self, learning: Learning) -> Callable[[Tensor, Tensor], None]:
        def add(x: Tensor, log_weights: Tensor) -> None:
            if self.observable is not None and learning is self.learnings[-1]:
                positions = self.system.unflatten(self.system.placed(x, self.run.stream("placing")))
                self.mean.add(log_weights.cpu().numpy(), observe(self.observable, positions))

        return add

    def extend(self, budget: Budget) -> None:
        dear = self.system.dim > LARGE and any(sampling.steps for sampling in self.samplings)  # Each draw's switch.
        if self.draws == math.inf or dear:  # An exploration may have cost far more than the usual evaluations.
            budget = self._limited(budget, _SAMPLING, _AT_LEAST * self.run.evaluations)
        needs = [_need(learning) for learning in self.learnings]
        for done, sampling in enumerate(self.samplings):
            sampling.extend(budget.part(needs[done] / sum(needs[done:])), self.draws)

    @torch.no_grad()
    def evidence(self) -> Evidence | None:
        system, last = self.system, self.samplings[-1]
        if any(sampling.sums.rounds < FEWEST_ROUNDS - 1 for sampling in self.samplings):
            return None
        caps = [sampling.sums.best_cap() for sampling in self.samplings]
        parts = list(zip(self.samplings, caps, self.learnings, strict=True))
        values = self.known + sum(each.signs @ each.sums.log_z(cap) for each, cap, _ in parts)
        estimate, groups = over_groups(np.asarray(values)), last.sums.groups
        unreached = math.hypot(*(each.allowance(cap) for each, cap, _ in parts))
        size = sum(float(chains.state["energy"].abs().median()) for each in self.samplings for chains in each.chains)
        seen: dict[str, Any] = {"fields": self._fields(estimate)}
        if self.exploration is not None:
            seen |= annealed_check(self.exploration, self.samplings, estimate, seen["fields"])
        elif len(last.target.ends) == 2:
            with suppress(EvaluationsSpentError):
                seen["fields"] |= {"profile": reweighted_profile(last, estimate)}
        overlap = min(each.fit.overlap for each in self.samplings)
        return Evidence(
            beta=system.beta,
            sampled=estimate,
            freedom=groups - 1,
            rounding=system.rounding(size),
            unreached=unreached,
            # By Markov's inequality the mean weight is over 40 times Z in at most one run of 40.
            ceiling=self.known + math.log(40) - float(last.forward.log_mean[-1])
            if last.signs.sum() < 0 and len(parts) == 1
            else math.inf,
            bridges=[
                BridgeSeen(
                    shared=each.sums.shared(cap),
                    gaps=each.gaps(cap),
                    relaxations=each.relaxations(),
                    pareto_k=each.forward.pareto_k if system.dim <= LARGE else 0.0,
                    stranded=each.stranded,
                    blind=learning.blind,
                    unseen=learning.unseen,
                    unweighed=learning.unweighed,
                    missable=learning.missable,
                    heating=learning.heating,
                )
                for each, cap, learning in parts
            ],
            diagnostics={
                "overlap": overlap,
                "steps": last.steps,
                "ess": last.forward.ess,
                "pareto_k": last.forward.pareto_k,
                "updates": self.sampler.progress.setdefault("updates", 0),
                "wells": len(self.learnings[-1].wells_that_matter),
                "searches": sum(learning.searches for learning in self.learnings),
            },
            **seen,
        )

    def _fields(self, estimate: Estimate) -> dict[str, Any]:
        system, last = self.system, self.samplings[-1]
        variance = sum(float(each.forward.weight_sd[-1]) ** 2 for each in self.samplings)
        first = estimate.delta_f + float(last.sums.log_z(last.sums.best_cap())[-1].mean())  # ln Z of the first end.
        running = np.array(last.running).reshape(-1, 3)
        running[:, 1] += first * (len(last.target.ends) == 1)
        works = ((part + first) / system.beta for part in (-last.forward.kept, last.reverse.kept))
        switch = "annealed " if any(each.steps for each in self.samplings) else ""
        return {
            "method": f"{switch}bridge sampling from a {self.sampler.description}",
            "paths": sum(each.sums.count for each in self.samplings),
            "ess_fraction": 1 / (1 + variance),
            "weight_sd": math.sqrt(variance),
            "average": self.mean.average(independent=last.fit.overlap > GOOD),
            "samples": self._samples(last),
            "record": Record(next(works), next(works), running=running / [1, system.beta, system.beta]),
            "sampler": self.given or self.sampler,
        }

    def _samples(self, sampling: Sampling) -> WeightedSamples:
        """The weighted draws, or the chains where those are worth more."""
        x = torch.cat([draws.x for draws in sampling.kept])
        weights, held = torch.cat([draws.log_p[-1] for draws in sampling.kept]).softmax(0), sampling.chains[-1].x
        if not 1 / weights.square().sum() > len(held) / 2:
            x, weights = held, torch.full((len(held),), 1 / len(held), dtype=torch.float64)
        return WeightedSamples(self.system.unflatten(self.system.placed(x, sampling.generator)).cpu(), weights.cpu())


def _need(learning: Learning) -> float:
    """Roughly the SD of one sample's part in the estimate."""
    return math.sqrt(1 / min(max(learning.trainer.fit.overlap, _POOR), 0.9995) - 1)
