"""Transport samplers, which carry samples of the first state to the second, as methods of `free_energy`."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from neuralfe.control.measurement import Measurement, Request
from neuralfe.control.paths import PathSource
from neuralfe.control.preparation import design, prepare
from neuralfe.control.stages import best_transport, stages_of, train_stage, train_stages
from neuralfe.control.trial import Trial, try_out
from neuralfe.control.weighted_paths import USUAL_PATHS, both_ways, measurement
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.estimators.averages import Observable
from neuralfe.mcmc.chains import Chains
from neuralfe.mcmc.exploration import Exploration
from neuralfe.mcmc.wells import blind_fraction
from neuralfe.runtime.budget import Budget
from neuralfe.samplers.equivariant import pair_species
from neuralfe.samplers.sampler import Sampler

_OBJECTIVE = "log-variance"
_LEGS_TO_LEARN = 6.0  # Learning is not tried in less time than this many of the exploration's legs took.
_LARGEST_VARIANCE = 200.0  # Of the weights of a sampler that is used.
_SHARP = 0.1  # A variance of the weights that leaves no doubt.
_CLOSE, _PROMISING = 3.0, 20.0  # The same before training; and after a first fit to a product, which a flow can learn.
_SCREENED = 2048  # The samples that an untrained flow's starting values come from.
_NEGLIGIBLE = 1e-5
_BLIND = 9.0  # The ln w, above its usual value, of a place that a flow does not reach.
_PARTICLE_PATHS = 20_000  # Where there is no clock. Each takes a hundred or more evaluations of a costly energy.


class GuidedPaths:
    """Learned steps through every state on the way, for level sets and particles. Declines if annealing is better."""

    name, collective, confident, free_checks = "the learned sampler", True, False, False
    found: Measurement

    def __init__(self, explore: Callable[[], Exploration], observable: Observable | None) -> None:
        self.explore, self.observable = explore, observable

    def prepare(self, budget: Budget) -> bool:
        exploration = self.explore()
        ranks, least = exploration.run.ranks, max(_LEGS_TO_LEARN * exploration.leg_effort, 1.0)
        if ranks.agree(budget.left is not None and budget.left < least):
            return False
        if (learned := self._learn(exploration, budget)) is None:
            return False
        self.confident = learned[1].variance < 1
        self.found = measurement(learned[0], exploration, Request(observable=self.observable))
        return True

    def _learn(self, exploration: Exploration, budget: Budget) -> tuple[Sampler, Trial] | None:
        # Pair fields have few parameters, and gain little from more time.
        budget = budget.part(0.68 if pair_species(exploration.system) is None else 0.25)
        sampler, trial = best_transport(exploration, budget, _OBJECTIVE)
        better = trial.variance < _LARGEST_VARIANCE and trial.inefficiency < exploration.inefficiency
        return (sampler, trial) if exploration.run.ranks.agree(better or trial.variance < _SHARP) else None

    def extend(self, budget: Budget) -> None:
        usual = USUAL_PATHS if pair_species(self.found.sampler.system) is None else _PARTICLE_PATHS
        self.found.request = replace(self.found.request, paths=usual if budget.seconds is None else None)
        self.found.collect(budget)

    def evidence(self) -> Evidence | None:
        return both_ways(self.found) if self.found.ends else None


class Flow(GuidedPaths):
    """Targeted perturbation by a normalizing flow, which is nearly exact where both states are products in some linear
    coordinates. It is tried in one or two dimensions, on a product, or where the untrained flow is already close.
    """

    def _learn(self, exploration: Exploration, budget: Budget) -> tuple[Sampler, Trial] | None:
        ranks, enough = exploration.run.ranks, _SHARP
        if exploration.system.dim > 2 and ranks.agree(_is_product(exploration.ends[1])):
            enough = _PROMISING
        elif exploration.system.dim > 2:
            sampler = prepare(design("switch", exploration, "flow"), exploration, samples=_SCREENED)
            untrained = try_out(PathSource(sampler, exploration, "trial"), budget.part(0.001), batch=_SCREENED // 2)
            if not untrained.variance < _CLOSE:
                return None
            enough = 3 * _SHARP
        sampler = prepare(design("switch", exploration, "flow"), exploration)
        trial = train_stage(sampler, exploration, budget.part(0.08), stages_of(sampler)[0], _OBJECTIVE)
        if not (trial.variance < enough and ranks.agree(_reaches_wells(sampler, exploration))):
            return None
        return sampler, train_stages(sampler, exploration, budget.part(0.63), _OBJECTIVE)

    def evidence(self) -> Evidence | None:
        evidence, exploration = super().evidence(), self.found.exploration
        reaches = evidence is not None and _reaches_wells(self.found.sampler, exploration)
        return replace(evidence, hidden=0.0) if evidence is not None and reaches else evidence


@torch.no_grad()
def _reaches_wells(sampler: Sampler, exploration: Exploration) -> bool:
    """A well that is too light for any chain may still outweigh a sharp error, and a flow would never hear of it."""
    (first, last), chains = exploration.wells, exploration.ends[1]
    if first is not None and first.unvisited + first.missed > _NEGLIGIBLE:
        return False
    if last is None or not (last.missed or last.unvisited > _NEGLIGIBLE):
        return True

    def log_weights(x: Tensor) -> Tensor:
        return -sampler.run(x, chains.generator, reverse=True).log_weight

    held = log_weights(chains.x)
    limit = held.median() + _BLIND
    blind = blind_fraction(last.wells, last.log_z, lambda x: log_weights(x) > limit)
    return blind - float((held > limit).double().mean()) <= _NEGLIGIBLE


@torch.no_grad()
def _is_product(chains: Chains) -> bool:
    """Whether two samples can trade any of their coordinates, and keep the sum of their energies."""
    one, other = chains.x[:64].chunk(2)
    traded = torch.rand(one.shape, generator=torch.Generator().manual_seed(0)).to(one) < 0.5
    mixed = torch.cat([torch.where(traded, other, one), torch.where(traded, one, other)])
    changes = chains.system.reduced(mixed, chains.node["lam"]) - chains.state["energy"][:64]
    return bool((changes.reshape(2, -1).sum(0).abs() < 0.02).all())
