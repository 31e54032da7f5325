"""The route of a transport sampler, which carries samples of the first state to the second."""

import dataclasses
import math

import torch
from torch import Tensor

from neuralfe.mcmc.chains import Chains
from neuralfe.mcmc.minima import blind_fraction
from neuralfe.result import Result
from neuralfe.routes.base import Forecast, Route
from neuralfe.routes.channels import HIDDEN
from neuralfe.routes.measurement import Request
from neuralfe.routes.weighted_paths import USUAL_PATHS, measure
from neuralfe.runtime.budget import Budget
from neuralfe.samplers.equivariant import pair_species
from neuralfe.training.paths import PathSource
from neuralfe.training.preparation import design, prepare
from neuralfe.training.stages import best_transport, stages_of, train_stage, train_stages
from neuralfe.training.trial import try_out

_OBJECTIVE = "log-variance"
_LEGS_TO_LEARN = 6.0  # Learning is not tried in less time than this many of the exploration's legs took.
_LARGEST_VARIANCE = 200.0  # Of the weights of a sampler that is used.
_SHARP = 0.1  # A variance of the weights that leaves no doubt.
_PROMISING = 20.0  # The same, after a first fit to a product, which a flow can represent exactly.
_CLOSE = 3.0  # The same before any training, for a flow whose starting values have found the state's structure.
_SCREENED = 2048  # The samples that those starting values come from, where the flow is a long shot.
_FEWEST_EVALUATIONS = 10**7
_NEGLIGIBLE = 1e-5
_PARTICLE_PATHS = 20_000  # Where there is no clock. Each takes a hundred or more evaluations of a costly energy.
_MOST_PATHS = 10**9  # Towards a target, where there is no clock.


class GuidedPaths(Route):
    """Learned steps through every state on the way, for level sets and particles. Its pilot is its whole training."""

    name = "the learned sampler"

    def applies(self) -> bool:
        return not self.system.geometry().euclidean and self._has_time()

    def pilot(self) -> Forecast:
        # Pair fields have few parameters, and gain little from more time.
        budget = self._training(self.run.budget.part(0.68 if pair_species(self.system) is None else 0.25))
        self.sampler, self.trial = best_transport(self.job.exploration, budget, _OBJECTIVE)
        return self._forecast(_SHARP)

    def _forecast(self, decisive: float) -> Forecast:
        usable = self.trial.variance < _LARGEST_VARIANCE
        return Forecast(self.trial.inefficiency if usable else math.inf, self.trial.variance < decisive)

    def work(self, budget: Budget) -> Result:
        job, dense = self.job, pair_species(self.system) is not None
        usual = _PARTICLE_PATHS if dense else USUAL_PATHS
        paths = None if budget.seconds is not None else usual if job.target is None else _MOST_PATHS
        # Unless its trial left no doubt, part of the time is held back in case the sampler fails its audit.
        budget = budget.part(1.0 if self.trial.variance < 1 else 0.85 if dense else 0.6)
        request = Request(paths, job.target, observable=job.observable)
        result = measure(self.sampler, job.exploration, budget, request, reaches_wells=self._reaches_wells())
        if result.diagnostics.get(HIDDEN):
            job.exploration = dataclasses.replace(job.exploration, hides_channel=True)
        return result

    def _reaches_wells(self) -> bool:
        """Whether the sampler is known to go to every well that descent has found."""
        return False

    def _has_time(self) -> bool:
        if self.system.absolute or self.run.costly or self.run.allowed < _FEWEST_EVALUATIONS:
            return False
        least, left = max(_LEGS_TO_LEARN * self.job.exploration.leg_effort, 1.0), self.run.budget.left
        return self.run.ranks.agree(left is None or left >= least)

    def _training(self, budget: Budget) -> Budget:
        """With a target, training takes no longer than annealing alone would need to reach it."""
        exploration, target = self.job.exploration, self.job.target
        if target is None or budget.seconds is None:
            return budget
        legs = max((exploration.direct.end.stderr / target) ** 2, _LEGS_TO_LEARN)
        return budget.of(self.run.ranks.agree(min(budget.seconds, legs * exploration.leg_effort)))


class Flow(GuidedPaths):
    """Targeted perturbation by a normalizing flow. It wins where both states are products in some linear coordinates.
    """

    decisive = _SHARP

    def applies(self) -> bool:
        return self.system.geometry().euclidean and self._has_time() and "flow" not in self.job.tried

    def pilot(self) -> Forecast:
        exploration = self.job.exploration
        self.job.tried.add("flow")
        self.sampler = prepare(design("switch", exploration, "flow"), exploration)
        fit, budget = stages_of(self.sampler)[0], self._training(self.run.budget.part(0.08))
        self.trial = train_stage(self.sampler, exploration, budget, fit, _OBJECTIVE)
        return self._forecast(self.decisive) if self._reaches_wells() else Forecast(math.inf)

    def _reaches_wells(self) -> bool:
        return self.run.ranks.agree(self._blind_fraction() <= _NEGLIGIBLE)

    @torch.no_grad()
    def _blind_fraction(self) -> float:
        """A well that is too light for any chain may still outweigh a sharp error, and a flow would never hear of it.
        """
        (first, last), chains = self.job.exploration.wells, self.job.exploration.ends[1]
        if (first is not None and first.unvisited + first.missed > _NEGLIGIBLE) or (
            last is not None and last.unseen > _NEGLIGIBLE
        ):
            return 1.0
        if last is None or not (last.missed or last.unvisited > _NEGLIGIBLE):
            return 0.0

        def log_weights(x: Tensor) -> Tensor:
            return -self.sampler.run(x, chains.generator, reverse=True).log_weight

        return blind_fraction(chains, last, log_weights, last.log_z)

    def work(self, budget: Budget) -> Result:
        self.trial = train_stages(self.sampler, self.job.exploration, self._training(budget.part(0.65)), _OBJECTIVE)
        return super().work(budget)


class ObviousFlow(Flow):
    """The same, tried first: in one or two dimensions, on a product, or where the untrained flow is already close."""

    def applies(self) -> bool:
        if not super().applies():
            return False
        if self.system.dim <= 2:
            return True
        exploration = self.job.exploration
        if self.run.ranks.agree(_is_product(exploration.ends[1])):
            self.decisive = _PROMISING
            return True
        sampler = prepare(design("switch", exploration, "flow"), exploration, samples=_SCREENED)
        trial = try_out(PathSource(sampler, exploration, "trial"), self.run.budget.part(0.001), batch=_SCREENED // 2)
        if not trial.variance < _LARGEST_VARIANCE:  # So far off that it is not worth a later pilot either.
            self.job.tried.add("flow")
        self.decisive = 3 * _SHARP
        return trial.variance < _CLOSE


@torch.no_grad()
def _is_product(chains: Chains) -> bool:
    """Whether two samples can trade any of their coordinates, and keep the sum of their energies."""
    one, other = chains.x[:64].chunk(2)
    traded = torch.rand(one.shape, generator=torch.Generator().manual_seed(0)).to(one) < 0.5
    mixed = torch.cat([torch.where(traded, other, one), torch.where(traded, one, other)])
    changes = chains.system.reduced(mixed, chains.node["lam"]) - chains.state["energy"][:64]
    return bool((changes.reshape(2, -1).sum(0).abs() < 0.02).all())
