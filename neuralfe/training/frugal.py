"""A proposal for importance sampling, trained on few evaluations, each of which is kept."""

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from neuralfe.mcmc.descents import Well
from neuralfe.mcmc.few_chains import STEPS, FewChains
from neuralfe.models.autoregressive import Autoregressive
from neuralfe.models.base import Model
from neuralfe.models.gaussian import Gaussian
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.noise import normal, uniform
from neuralfe.systems.costly import CostlyEnergy
from neuralfe.training.likelihood import RATE, Fit, fit_of
from neuralfe.training.loop import optimise

_FIELDS = ("x", "values", "log_weights")
_CANDIDATES, _MOST_CANDIDATES, _DRAWS_TO_CHAINS = 100, 6000, 8
_RELAXING, _FRONTIER = 3, 3.0  # Moves that let a draw down; and how many points it then counts as.
_STAGES, _PERFECT = 5, 0.997
_BATCH, _REMEMBERED = 384, 12  # Samples in an update, and rounds in the training set.
_TAILS = 0.1
_LEAST_FRACTIONS = (0.03, 0.03, 0.15)  # Of each part.
_PACE = 5.0  # The fractions have farther to move than anything else.


class Proposal(nn.Module):
    """q = Σ aₘ qₘ. Laplace's Gaussians suit wells that lie far apart, and the autoregressive model all that bends."""

    least: Tensor

    def __init__(self, parts: list[Model]) -> None:
        super().__init__()
        self.register_buffer("least", torch.tensor(_LEAST_FRACTIONS[: len(parts)], dtype=torch.float64))
        self.parts, self.logits = parts, nn.Parameter(torch.zeros(len(parts)))
        self._registered = nn.ModuleList(parts)

    def fractions(self) -> Tensor:
        """None dies out, so that each part stays a defence against the other's blind spots."""
        return (_PACE * self.logits).softmax(0).double() * (1 - self.least.sum()) + self.least

    def log_prob(self, x: Tensor) -> Tensor:
        each = torch.stack([part.log_prob(x.to(part.system.dtype)) for part in self.parts])
        return (each.nan_to_num(-1e30, -1e30, -1e30) + self.fractions().log()[:, None]).logsumexp(0)

    @torch.no_grad()
    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """As `Model.sample`, in float64."""
        which = (uniform((count, 1), self.logits, generator) > self.fractions().cumsum(0)[:-1]).sum(-1)
        sizes = which.bincount(minlength=len(self.parts)).tolist()
        draws = [part.sample(size, generator) for part, size in zip(self.parts, sizes, strict=True) if size]
        x, own = (torch.cat(column)[which.argsort().argsort()] for column in zip(*draws, strict=True))
        sound = own.isfinite() & x.isfinite().all(-1)
        x = torch.where(sound[:, None], x, x[sound][:1])
        log_q = self.log_prob(x)
        # Far out, rounding can carry a draw to where its own part has next to no density.
        return x.double(), log_q.masked_fill(~(sound & (log_q > own + math.log(_LEAST_FRACTIONS[0]) - 1)), math.inf)


@dataclass(frozen=True)
class Batch:
    """Points with their βV and ln(e^(−βV)/q), for the q of their own round."""

    x: Tensor
    values: Tensor
    log_weights: Tensor
    gradients: Tensor | None = None


class FrugalLearner:
    """Rounds in which the proposal draws, the chains jump to its draws and move, and it is trained on both."""

    def __init__(self, energy: CostlyEnergy, chains: FewChains, x: Tensor, wells: list[Well]) -> None:
        """`x` holds rough samples of the state."""
        self.energy, self.chains = energy, chains
        parts = [self._fitted(x)]
        if wells:
            parts.append(_gaussians(energy, wells))
        if len(wells) > 1:  # Training can lose a light well for good, since what is not drawn is not missed.
            parts.append(_gaussians(energy, wells).requires_grad_(False))
        self.proposal = Proposal(parts).to(x.device)
        self.fit = Fit(0.0, 0.0, math.inf)
        self._rounds: list[tuple[Batch, Batch, Batch]] = []
        self._frontier: list[Batch] = []

    def _fitted(self, x: Tensor) -> Model:
        """The model's order and shape come from a few evaluations of its own."""
        energy, generator = self.energy, self.chains.generator
        before, x = energy.system.meter.count, x[torch.randperm(len(x), generator=generator, device=x.device)[:256]]
        x = x + 1e-3 * normal(x.shape, x, generator) @ (self.chains.root * self.chains.step.median()).T  # No two alike.
        model = Autoregressive.fitted(energy.system, energy.end, x.to(energy.system.dtype))
        energy.count += energy.system.meter.count - before
        return model

    def _start_afresh(self) -> None:
        """The first samples were too near the middle to show how the state bends. The outermost ones show it."""
        batches = [*(parts[1] for parts in self._rounds), self._rounds[-1][0], *self._frontier]
        x = torch.cat([batch.x[batch.log_weights > self.fit.log_z - 1.5] for batch in batches])
        if len(x) > 8 * x.shape[1] + 64:
            self.proposal = Proposal([self._fitted(x), *self.proposal.parts[1:]]).to(x.device)

    @torch.no_grad()
    def round(self, draws: int, moves: int, adapt: float) -> tuple[Batch, Batch, Tensor]:
        """The draws; the points on the chains' paths; and the log-weights of the chains, (moves, chains).

        It takes draws + moves·`STEPS`·chains evaluations.
        """
        chains, count = self.chains, len(self.chains.x)
        x, log_q = self.proposal.sample(draws, chains.generator)
        values, gradients = self.energy(x)
        drawn = Batch(x, values, -values - log_q, gradients)
        held, paths, ends = -chains.value - self.proposal.log_prob(chains.x), [], []
        for offers in torch.arange(draws // count * count, device=x.device).view(-1, count).tensor_split(max(moves, 1)):
            for rows in offers[:8]:
                taken = chains.jump(x[rows], values[rows], gradients[rows], drawn.log_weights[rows] - held)
                held = torch.where(taken, drawn.log_weights[rows], held)
            points, energies = chains.move(adapt)
            paths.append((points, energies, -energies - self.proposal.log_prob(points)))
            held = paths[-1][2][-count:]
            ends.append(held)
        return drawn, Batch(*map(torch.cat, zip(*paths, strict=True))), torch.stack(ends)

    @torch.no_grad()
    def learn(self, evaluations: int) -> None:
        """One round, of which a part goes to the frontier of what the proposal knows."""
        moves = max(evaluations // (4 * STEPS * len(self.chains.x)), 1)
        left = evaluations - moves * STEPS * len(self.chains.x)
        drawn, walked, ends = self.round(left // 2, moves, adapt=0.5)
        self.fit = fit_of(drawn.log_weights, ends.flatten())
        self.chains.retune(self.chains.gradient)
        outer = self._outermost(left // 6)
        self._push_frontier(outer, left // 3 // (1 + _RELAXING * STEPS))
        self._rounds = [*self._rounds, (drawn, outer, walked)][-_REMEMBERED:]

    def _outermost(self, count: int) -> Batch:
        """Draws that are extreme along some axis, picked from many more, which cost no evaluation."""
        x, log_q = self.proposal.sample(min(_CANDIDATES * count, _MOST_CANDIDATES), self.chains.generator)
        ranks = x.argsort(0).argsort(0)
        rarity = log_q.isfinite() / (ranks.minimum(len(x) - 1 - ranks).amin(1) + count / 8 / x.shape[1])
        rows = torch.multinomial(rarity, count, generator=self.chains.generator)
        values = self.energy(x[rows], forces=False)[0]
        return Batch(x[rows], values, -values - log_q[rows])

    def _push_frontier(self, outer: Batch, count: int) -> None:
        """Draws that miss the floor of a valley weigh nothing, and teach nothing. So they are let down to it."""
        excess = self.fit.log_z - outer.log_weights
        light = ((excess > 2) & (excess < 200)).nonzero()[:count, 0]
        if self.fit.overlap < 0.3 or not len(light):
            return
        chains = FewChains(self.energy, outer.x[light], self.chains.root, self.chains.generator)
        pull = (chains.gradient @ chains.root).norm(dim=-1)
        chains.step = (excess[light].sqrt() / pull).clamp(max=float(self.chains.step.median()))
        for _ in range(_RELAXING):
            chains.move(adapt=1.5)
        found = Batch(chains.x, chains.value, -chains.value - self.proposal.log_prob(chains.x))
        self._frontier = [*self._frontier, found][-_REMEMBERED:]

    def _surprised(self) -> bool:
        """Whether the last rounds have met a place where the proposal is far too thin."""
        batches = [*self._frontier, *(batch for parts in self._rounds[-3:] for batch in parts)]
        return any(batch.log_weights.max() > self.fit.log_z + 2 for batch in batches)

    def train(self, rounds: int, evaluations: int, updates: int, seconds: float) -> None:
        """`rounds` of `evaluations` and `updates` each. Once `seconds` have passed it ends early."""
        alone = copy.copy(self.energy.run)  # Each rank has a proposal of its own.
        alone.ranks = copy.copy(alone.ranks)
        alone.ranks.size = 1

        def losses() -> Iterator[Tensor]:
            while True:
                self.learn(evaluations)
                yield from itertools.islice(self._losses(), updates)

        stream, stages = losses(), min(_STAGES, rounds // 2)
        for stage in range(stages):
            if stage and self.fit.overlap > _PERFECT and not self._surprised():
                return
            afresh = stage == 1 and stages == _STAGES and self.fit.overlap > 0.85
            if afresh:
                self._start_afresh()
            # Long steps would shake a model that is nearly right out of its narrow places.
            rate = RATE * max(math.sqrt(1 - self.fit.overlap), 0.4 if afresh else 0.1)
            parameters = list(self.proposal.parameters())
            optimise(
                parameters, stream, alone, _Earliest(seconds / stages), rate=rate, updates=rounds // stages * updates
            )

    def _losses(self) -> Iterator[Tensor]:
        """∫ p ln(p/q) − p + q, with p = e^(−βV)/Z, over all points, whose density is a mixture of p and the old q.

        Each point's term is least where q = p there, so it is a regression on the energies, with no noise at the end.
        """
        batches = [(batch, 1 / STEPS if batch is parts[-1] else 1.0) for parts in self._rounds for batch in parts]
        batches += [(batch, _FRONTIER) for batch in self._frontier]
        x, values, log_weights = (torch.cat([getattr(batch, name) for batch, _ in batches]) for name in _FIELDS)
        counts = torch.cat([torch.full_like(batch.values, each) for batch, each in batches])
        log_p = -values - self.fit.log_z
        log_mixture = torch.logaddexp(-values - log_weights, log_p - math.log(_DRAWS_TO_CHAINS))
        # Where p is far below q, the cheapest mend would be to give up that whole tail. Those points are left out.
        weights = (log_p - log_mixture).exp().nan_to_num(0.0)
        chances = counts * weights.sqrt()
        while True:
            rows = torch.multinomial(chances, _BATCH, replacement=True, generator=self.chains.generator)
            excess = self.proposal.log_prob(x[rows]) - log_p[rows]
            # Straight beyond a factor of e, so that no one point rules.
            surplus = excess.clamp(max=1.0).exp() * (1 + (excess - 1).clamp(min=0.0))
            yield (weights[rows].sqrt() * (surplus - excess.clamp(min=-1e6) - 1)).mean()


def _gaussians(energy: CostlyEnergy, wells: list[Well]) -> Gaussian:
    centres, system = torch.stack([well.centre for well in wells]), energy.system
    model = Gaussian(system, energy.end, len(wells), _TAILS).to(centres.device)
    model.placed(centres, torch.stack([well.root for well in wells]))
    model.reweight(centres.to(system.dtype), centres.new_tensor([well.log_mass for well in wells]))
    return model


class _Earliest(Budget):
    """Spent by its count or by the clock, whichever is first."""

    def used(self, done: float, count: float) -> float:
        return max(done / count, self.elapsed / (self.seconds or math.inf))
