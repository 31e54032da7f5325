"""A costly state of few coordinates: adaptive importance sampling, checked by chains and by a search for wells."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.diagnostics.audit import audit
from neuralfe.diagnostics.cliffs import narrows, steepest_cliff
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.diagnostics.verdict import LARGEST_UNSEEN, Verdict
from neuralfe.diagnostics.weights import unaudited
from neuralfe.estimators.populations import SIGMAS
from neuralfe.estimators.weights import WeightSums
from neuralfe.mcmc.descents import Search
from neuralfe.mcmc.few_chains import STEPS, FewChains
from neuralfe.result import Estimate
from neuralfe.routes.one_state import OneState
from neuralfe.runtime.noise import integers, normal, uniform
from neuralfe.systems.costly import CostlyEnergy
from neuralfe.systems.starts import sample
from neuralfe.training.frugal import Batch, FrugalLearner

_SEARCH, _SETTLE, _LEARN, _AUDIT = 0.25, 0.07, 0.35, 0.12  # Fractions of the evaluations, at most.
_MOST_PLANNED = 100_000  # More go into sampling alone.
_ROUNDS, _MOST_UPDATES = 30, 2000
_CHANCE = 3.0  # Standard errors of a cliff that are put down to chance.
_MOST_KEPT = 100_000


class KnownStart(OneState):
    """A first state that is given as a normalised `Distribution`, so that βF = βV + ln q at any point."""

    method = "exact"

    def __init__(self, energy: CostlyEnergy, planned: int, other: OneState | None) -> None:
        super().__init__(energy, planned, other)
        start, system = self.system.start, self.system
        assert isinstance(start, Distribution)
        positions = sample(start, 1024, self.run.seed_for("known start"))
        self._x = system.flatten(positions).to(energy.start)
        log_q = start.log_prob(positions[:16]).reshape(16, -1).sum(-1).to(energy.start)
        values = energy(self._x[:16], forces=False)[0]
        sums = values + log_q + (0.0 if system.bounds is None else system.bounds.log_jacobian(self._x[:16]))
        self._estimate, self.size = Estimate(float(sums.mean()), float(sums.std()) / 4), float(values.abs().median())
        self.exact = True

    def extend(self, evaluations: int) -> None:
        """Nothing is left to learn."""

    def verdict(self) -> Verdict:
        return Verdict(self._estimate, self.system.beta)

    def samples(self) -> tuple[Tensor, Tensor]:
        return self._x, torch.full_like(self._x[:, 0], 1 / len(self._x))


class ImportanceSampling(OneState):
    """Z = ⟨e^(−βV)/q⟩ over draws of a proposal q, made after its training has ended."""

    method = "adaptive importance sampling"
    tolerated = 0.01  # Heavy tails reach to where an energy overflows.

    def __init__(self, energy: CostlyEnergy, planned: int, other: OneState | None) -> None:
        super().__init__(energy, planned, other)
        planned, dim = min(planned, _MOST_PLANNED), self.system.dim
        self._forward: WeightSums | None = None
        self._reverse: WeightSums | None = None
        self._kept: list[Batch] = []
        self.learner: FrugalLearner | None = None

        widths = self.system.probe_widths.to(energy.start)
        widths = torch.where(
            widths.isfinite(), widths, widths[widths.isfinite()].max() if widths.isfinite().any() else 1
        )
        self.search = Search(energy, widths, self.generator)
        self.least = 400 + 70 * dim
        if planned < self.least:
            self.halted = True
            return
        with energy.far_out():
            self.search.run(self._scattered, int(_SEARCH * planned))
            self.learner = learner = self._settle(int(_SETTLE * planned))
        count = len(learner.chains.x)
        rounds = min(max(int(_LEARN * planned) // (4 * STEPS * count), 4), _ROUNDS)
        updates = min(max(planned // 25, 300), _MOST_UPDATES) // rounds
        with energy.far_out():
            learner.train(rounds, int(_LEARN * planned) // rounds, updates, self.seconds_left * _LEARN)
        self.size = float(learner.chains.value.abs().median())
        self.stride = int(STEPS * count / _AUDIT)
        self.owed = 4 * self.stride

    def _scattered(self, count: int) -> Tensor:
        """Starts for descent: about the start and the wells so far, at many scales, and wherever the system says."""
        start, wells, generator = self.energy.start, self.search.weighty(), self.generator
        centres = torch.stack([start, *(well.centre for well in wells)])
        widths = torch.stack([self.search.widths, *(well.root.norm(dim=1) for well in wells)])
        pick, reach = uniform((2, count, 1), start, generator)
        noise = normal((count, len(start)), start, generator)
        x = centres[integers(len(centres), (count,), generator)] * (pick < 0.2) + start * (pick >= 0.2)
        x = x + noise * widths[len(widths) > 1 :].mean(0) * (2 * self.system.max_heat) ** reach
        if len(wells) > 1:  # Wells tend to lie among each other.
            spread = (centres[1:].var(0) + centres[1:].var(0).div(widths.mean(0) ** 2).mean() * widths.mean(0) ** 2) / 2
            x = torch.where(pick > 0.65, centres[1:].mean(0) + noise * spread.sqrt() * 1.5 * reach.sqrt(), x)
        return torch.where((pick - 0.45).abs() < 0.2, self._usual(x), x)

    def _usual(self, x: Tensor) -> Tensor:
        """`x`, but from the first state, the user's samples or the whole of the bounds, where there are any."""
        known = self.system.examples.to(x) if self.other is None else self.other.typical()
        if len(known) > 1:
            return known[integers(len(known), (len(x),), self.generator)]
        if self.system.bounds is None:
            return x
        return torch.where(self.system.bounds.both.to(x.device), uniform(x.shape, x, self.generator).logit(1e-6), x)

    def _settle(self, evaluations: int) -> FrugalLearner:
        """Chains run from starts that owe nothing to the search, until they give the proposal its first shape."""
        start, wells = self.energy.start, self.search.weighty()
        count = min(max(evaluations // (STEPS * 24), 4), 32)
        root = max(wells, key=lambda well: well.log_mass).root if wells else self.search.widths.diag()
        x = self._usual(start + self.search.widths * normal((count, len(start)), start, self.generator))
        x = torch.where(self.energy(x, forces=False)[0].isfinite()[:, None], x, start)
        chains, points = FewChains(self.energy, x, root, self.generator), []
        moves = max(evaluations // (STEPS * count), 4)
        for done in range(moves):
            points.append(chains.move(adapt=1.0)[0])
            if done % 4 == 3:
                chains.retune(chains.gradient)
        x = torch.cat(points[moves // 2 :])
        every = self.search.wells
        heaviest = max((well.log_mass for well in every), default=0.0)
        return FrugalLearner(self.energy, chains, x, [well for well in every if well.log_mass > heaviest - 12])

    def extend(self, evaluations: int) -> None:
        if self.learner is None:
            return
        count = len(self.learner.chains.x)
        moves = max(evaluations // self.stride, 1)
        drawn, _, ends = self.learner.round(evaluations - moves * STEPS * count, moves, adapt=0.0)
        forward = WeightSums.of(drawn.log_weights.cpu().numpy())
        reverse = WeightSums.of(-ends.flatten().cpu().numpy(), groups=count, independent=False)
        if self._forward is None or self._reverse is None:
            self._forward, self._reverse = forward, reverse
        else:
            self._forward.add(forward)
            self._reverse.add(reverse)
        if self.paths < _MOST_KEPT:
            self._kept.append(drawn)
        self.paths, self.ess_fraction = self._forward.count, self._forward.ess / self._forward.count

    def samples(self) -> tuple[Tensor, Tensor]:
        if self._kept:
            log_weights = torch.cat([batch.log_weights for batch in self._kept])
            return torch.cat([batch.x for batch in self._kept]), log_weights.softmax(0)
        x = self.energy.start[None] if self.learner is None else self.learner.chains.x
        return x, torch.full_like(x[:, 0], 1 / len(x))

    def typical(self) -> Tensor:
        return self.energy.start[None] if self.learner is None else self.learner.proposal.sample(512, self.generator)[0]

    def verdict(self) -> Verdict:
        if self._forward is None:
            verdict = Verdict(Estimate(math.nan, math.inf), self.system.beta)
            verdict.fail(f"Too few evaluations to fit a model and test it. {self.more(6 * self.least / self.spent)}")
            return verdict
        verdict = unaudited(self._forward, self._reverse, self.system.beta)
        audit(verdict, Evidence(forward=self._forward, reverse=self._reverse))
        if not verdict.reliable:
            verdict.warnings[-1] += f" {self.more(max(4, 300 / max(self._forward.ess, 3)))}"
        else:
            self._audit_tails(verdict)
        wells = self.search.weighty(-verdict.estimate.delta_f)
        rare = sum(well.hits < 3 for well in wells)
        verdict.diagnostics |= {"wells": len(wells), "descents": self.search.descents}
        if rare and len(self.search.wells) > 1:
            verdict.fail(
                f"{self.search.descents} descents found {len(wells)} wells that matter, {rare} of them only once or "
                f"twice, so others have probably been missed, and F is too high. {self.more(4)}"
            )
        return verdict

    def _audit_tails(self, verdict: Verdict) -> None:
        x, weights = self.samples()
        if (unseen := float(verdict.diagnostics.get("unseen_share", 0.0))) > LARGEST_UNSEEN:  # type: ignore[arg-type]
            verdict.allow_for(unseen)
        if torch.cat([batch.values for batch in self._kept]).isinf().double().mean() > 0.01:
            return  # At a wall the state does end abruptly.
        gradients = torch.cat([batch.gradients for batch in self._kept if batch.gradients is not None])
        arrays = [part.cpu().numpy() for part in (x, gradients, weights)]
        cliff = steepest_cliff(*arrays)
        verdict.diagnostics["cliff"] = cliff.sigmas
        if x.shape[1] > 1 and narrows(*arrays[1:]):
            verdict.allow_for(cliff.missing)
        elif cliff.sigmas > _CHANCE:
            verdict.allow_for(cliff.missing * (1 - _CHANCE / cliff.sigmas))
        if cliff.sigmas > SIGMAS and cliff.missing > LARGEST_UNSEEN:
            verdict.fail(
                f"Along coordinate {cliff.axis} the samples stop where their forces show that the state goes on, as in "
                f"a funnel or a curved valley. About {cliff.missing:.0%} of Z is missed, so F is too high. Choose "
                f"coordinates that straighten it. {self.more(10)}"
            )
