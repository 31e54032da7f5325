"""From a state to a model that a fresh search finds no fault with."""

from collections.abc import Callable
from dataclasses import replace

import torch

from neuralfe.bridge.renewal import Renewal
from neuralfe.bridge.selection import best_model
from neuralfe.bridge.starts import Start
from neuralfe.bridge.target import FAIR, Target
from neuralfe.bridge.trainer import Trainer, fit
from neuralfe.mcmc.modes import Modes, find_modes, warm_up
from neuralfe.mcmc.wells import Well, blind_fraction, blind_sample, missable_share, unseen_fraction
from neuralfe.models.base import Model
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.training import Update
from neuralfe.systems.graph import LARGE

_RETRIES, _LATEST = 2, 0.78  # Of an audit; and the part of the budget after which there are none.
_FIRST_STEP = 0.1  # Of chains that begin again, in SDs of their places.
_MATTERS, _MUCH = 1e-5, 0.02  # Fractions of Z, or of the chains: to train again for; to choose a model again for.

Curves = Callable[["Learning"], Callable[[Update], None]]


class Learning:
    """A `model` of a target, and what its last audit has found, `audited`, which it has not been trained on.

    `cold` holds tuned chains in the target's first end. Every search begins from copies of them, with its own noise.
    """

    model: Model
    audited: Modes

    def __init__(self, target: Target, start: Start, budget: Budget, whole: Budget, given: Model | None = None) -> None:
        """Searches, and chooses a model unless one is `given`. `whole` is the budget of all stages."""
        self.whole, choosing = whole, budget.left and 0.3 * budget.left
        self.target, self.cold, self.elsewhere, self.searches = target, start.cold, start.elsewhere, 1
        self.blind = self.unweighed = self.unseen = 0.0  # As in `BridgeSeen`, by the last audit.
        searching, cold = budget.part(0.7), self.cold.clone(f"search {target.ends}")
        self.modes = start.modes or find_modes(
            cold, searching, self.elsewhere, overtime=self._overtime(), evaluations=self._evaluations_in(searching)
        )
        self.audited = self.modes
        # A limit on the updates might end training just after a renewal.
        self._may_renew = given is None and self.cold.run.training.updates is None
        self.trainer = Trainer(target, self.modes.chains, self.modes.samples[: 4 * target.sizes.draws])
        if given is None:
            self.model = best_model(self.trainer, self.modes, budget.of(choosing))
            if self.model.samples_astray:
                self._begin_at_draws(budget.of(choosing).part(0.5))
        else:
            self.model = given
            for _ in range(3):
                self.trainer.round(given, moves=1)

    def _begin_at_draws(self, budget: Budget) -> None:
        """Chains that were tuned in a funnel's neck take steps far too short for the rest of it."""
        trainer, count = self.trainer, len(self.cold)
        draws = self.target.draw(self.model, 4 * count, trainer.generator)
        x = draws.x[draws.log_weights[0].argsort(descending=True)[: 2 * count : 2]]
        cold = self.cold.clone(f"again {self.target.ends}")
        cold.geometry, cold.step = self.target.system.geometry(x.std(0)), _FIRST_STEP
        cold.state = cold.evaluate(x)
        self.cold, landmarks = warm_up(cold, budget), self.model.landmarks
        self.trainer = Trainer(self.target, self.cold, x if landmarks is None else torch.cat([x, landmarks]))
        self.trainer.round(self.model, moves=0)

    def _evaluations_in(self, budget: Budget) -> float:
        return self.target.sizes.evaluations * min((budget.seconds or 1.0) / (self.whole.seconds or 1.0), 1.0)

    def _overtime(self) -> Budget | None:
        return None if self.whole.used(0, 1) > _LATEST else self.whole.part(0.3)

    def train(self, budget: Budget, curves: Curves) -> None:
        if self._may_renew and self.trainer.learns_from_forces(self.model):
            self._may_renew, renewal = False, Renewal(self.model, self.trainer)
            fit(self.model, self.trainer, budget, after_update=curves(self), stops=renewal.is_due)
            if (renewed := renewal.renewed()) is not None:
                self.model = renewed
                fit(self.model, self.trainer, budget, after_update=curves(self))
        elif self.model.flexible or (not self.trainer.is_exact and self.target.system.dim <= LARGE):
            fit(self.model, self.trainer, budget, after_update=curves(self))
        if self.trainer.spare is not None and self.trainer.is_behind(self.trainer.fit.divergence):
            self.model = self.trainer.spare[0]
            self.trainer.round(self.model, moves=0)

    def audit(self, budget: Budget, learns: bool, curves: Curves) -> None:
        """Searches afresh. If it `learns` and there is time, the model is trained on what it had overlooked.

        It is then audited again, since a check must not use points that the model was trained on.
        """
        seconds = budget.left
        for retries in range(_RETRIES, -1, -1):
            self.searches += 1
            overlooked = self.trainer.overlooks(self.model)
            # Random steps are slow to spread, so without forces the search is centred on training's chains.
            cold = self.cold if self.target.system.has_forces else self.trainer.chains[0]
            cold, own = cold.clone(f"audit {self.target.ends} {self.searches}"), budget.of(seconds)
            cold.state = cold.evaluate(cold.x)  # A bias may have changed the energy.
            self.audited = found = find_modes(
                cold, own, self.elsewhere, self.audited.wells, overlooked, self._overtime(), self._evaluations_in(own)
            )
            log_z, strays = float(self.trainer.fit.log_z[0]), overlooked(found.witnesses)
            self.blind, self.unseen = (
                blind_fraction(found.wells, log_z, overlooked),
                unseen_fraction(found.wells, log_z),
            )
            # A poor model overlooks something everywhere, and gains more from the samples that the time would buy.
            fair = self.trainer.fit.overlap > FAIR
            self.unweighed = blind_sample(found.wells, log_z, overlooked, self.trainer.chains[0]) if fair else 0.0
            missed = self.blind + self.unweighed + fair * float(strays.double().mean())
            late = self.whole.used(0, 1) > _LATEST
            if not (learns and retries) or late or missed <= (_MATTERS if retries == _RETRIES else _MUCH):
                return
            seconds = seconds and 0.6 * seconds
            self._adopt(found, missed, self.whole.part(0.22), curves)

    @torch.no_grad()
    def _adopt(self, found: Modes, missed: float, budget: Budget, curves: Curves) -> None:
        trainer, fit_now = self.trainer, self.trainer.fit
        light = float(fit_now.log_z[0]) - 20
        x = torch.cat([found.samples[: 4 * len(found.chains)], *(w.draws[w.log_masses > light] for w in found.wells)])
        trainer.anchor(x[trainer.overlooks(self.model)(x)])
        for chains in trainer.chains:
            chains.state = chains.evaluate(torch.cat([found.witnesses[::2], chains.x[len(chains) // 2 :]]))
        samples = torch.cat([found.samples, self.modes.samples])
        order = torch.randperm(len(samples), generator=trainer.generator, device=samples.device)
        self.modes = replace(found, samples=samples[order])
        # A large state has no time to begin again, and no other network to choose.
        much = missed > _MUCH and self.target.system.dim <= LARGE
        if not self.model.adopt(self.modes.samples, much=much):
            incumbents = [] if self.target.system.model else [self.model]
            self.model = best_model(trainer, self.modes, budget.part(0.5), *incumbents)
        self.train(budget, curves)

    @property
    def heating(self) -> float:
        """As in `BridgeSeen`."""
        region = self.target.system.region
        return self.modes.hot_steps / region.hot_steps if region is not None and region.hot_steps else 1.0

    @property
    def missable(self) -> float:
        """As in `BridgeSeen`. With a prior, annealing is the search; and a large state's wells are hardly listed."""
        by_descent = self.target.system.tempered is None and self.target.system.dim <= LARGE
        return missable_share(self.audited.wells, self.trainer.chains[0]) if by_descent else 0.0

    @property
    def wells_that_matter(self) -> list[Well]:
        return [well for well in self.audited.wells if well.log_mass > float(self.trainer.fit.log_z[0]) - 7]
