"""The one trainer of densities. Chains jump to the model's draws, and the model is fitted to both.

That is flow-assisted Markov chain Monte Carlo (Gabrié, Rotskoff and Vanden-Eijnden, PNAS 119, e2109420119). Every point
is kept with its energy for some rounds, so a costly evaluation serves many updates.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from neuralfe.bridge import forces
from neuralfe.bridge.target import FAIR, Draws, Fit, Target, jump, nudge
from neuralfe.mcmc.chains import Chains
from neuralfe.models import fused
from neuralfe.models.autoregressive import Autoregressive, with_heavy_tails
from neuralfe.models.base import Model
from neuralfe.models.path_gradient import PathGradient
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.optimiser import optimise
from neuralfe.runtime.training import Update
from neuralfe.systems.graph import LARGE

_RATE, _SMALL = 2e-2, 45  # The rate falls beyond this many coordinates, where the noise of a step costs ln q more.
_BATCH, _ANCHOR_ROWS = 320, 48
_REMEMBERED, _NUMBERS = 6000, 2**22  # Points in the training set, unless they hold more numbers than this.
_ANCHORED = 0.1  # The anchors' part in the loss, if the model underrates them all.
_DRAWS_AN_UPDATE = 12  # The fewest, where the chains add little.
_MOST_ANCHORS, _MOST_MOVES = 8192, 3
_EVEN = 10.0  # The run's evaluations lost to imperfect overlap, under which training gains less than it costs.
_HOPELESS = (
    0.45  # The part of training after which a model that is still behind is given up; sooner, if it is far behind.
)
_ALONE = 2  # Draws with forces, for each evaluation of the rounds beside them.
_POOR, _EARLY = 0.9, 0.6  # An overlap, and a part of the training, below which a model keeps all its parts.
_SURPRISE, _FAR = 3.0, 10.0  # Of ln(w/Z).

# From ln(q/p) at samples of the state, and the overlap, to the loss's derivative in each ln q.
Loss = Callable[[Tensor, float], Tensor]


def generalised_kl(excess: Tensor, overlap: float) -> Tensor:
    """Of q/p − ln(q/p) − 1, whose mean under p is KL(p‖q). Each term is least where q = p, so its noise ends at 0.

    The first part has no gradient in the mean, and is straight beyond a factor of e, so that no one point rules.
    """
    return math.sqrt(overlap) * excess.clamp(max=1.0).exp() - _pull(excess)


def _pull(excess: Tensor) -> Tensor:
    """A large deficit of ln q counts by its logarithm, or the gradient of one far point would be all that there is."""
    return -_FAR / excess.clamp(max=-_FAR)


class Points(NamedTuple):
    """Evaluated configurations. Under `weights` they are samples of the states' even mixture."""

    x: Tensor
    log_p: Tensor  # (ends, count)
    weights: Tensor


class Trainer:
    """The chains in each end of a `target`, and the points that have been evaluated. Models may take turns on them.

    `anchors` are places that a model must not drop, however little they seem to weigh.
    """

    def __init__(self, target: Target, chains: Chains, anchors: Tensor) -> None:
        self.target, self.run = target, chains.run
        self.chains = target.chains_in(chains, [chains.x] * len(target.ends), f"training {target.ends}")
        self.generator = self.chains[0].generator
        self.anchors = Points(anchors[:0], target.log_p(anchors[:1])[:, :0], anchors[:0, 0].double())
        self.anchor(anchors)
        self.fit = Fit(self.anchors.log_p.median(1).values, 0.0, math.inf, math.inf)
        self.latest: Draws | None = None
        self.rounds = self._retuned = 0
        self._credit = 0.0
        self.spare: tuple[Model, float] | None = None  # One that needs no training, and its divergence.
        self._a_move = len(chains) * chains.longest  # Its evaluations.
        kept = math.ceil(min(_REMEMBERED, _NUMBERS / target.system.dim) / (target.sizes.draws + len(chains)))
        self.points: deque[Points] = deque(maxlen=kept)

    @property
    def is_exact(self) -> bool:
        """Whether the weights are so even that the error is that of the largest weight, which only draws lower."""
        return (1 - self.fit.overlap) * self.target.sizes.evaluations < _EVEN

    def is_behind(self, divergence: float) -> bool:
        """Whether the `spare` would do better than a model of that divergence, whose gradients cost more."""
        return self.spare is not None and divergence * (1 if self.fit.overlap > FAIR else 2) > self.spare[1]

    def anchor(self, x: Tensor, log_p: Tensor | None = None) -> None:
        """Adds anchors. Beyond the most that are kept, those that are best served go."""
        if not len(x):
            return
        log_p, old = self.target.log_p(x) if log_p is None else log_p, self.anchors
        urgency = torch.cat([old.weights, old.weights.new_ones(len(x))])
        kept = urgency.argsort(descending=True, stable=True)[:_MOST_ANCHORS]
        self.anchors = Points(torch.cat([old.x, x])[kept], torch.cat([old.log_p, log_p], 1)[:, kept], urgency[kept])

    def replace_anchors(self, x: Tensor) -> None:
        self.anchors = Points(x, self.target.log_p(x), x.new_ones(len(x)).double())

    def log_mixture(self, log_p: Tensor) -> Tensor:
        """ln of the even mixture of the normalised states."""
        return (log_p - self.fit.log_z[:, None]).logsumexp(0) - math.log(len(log_p))

    @torch.no_grad()
    def overlooks(self, model: Model) -> Callable[[Tensor], Tensor]:
        """The test of whether points lie where the model is blind."""

        @torch.no_grad()
        def overlooked(x: Tensor) -> Tensor:
            return ~(self.log_mixture(self.target.log_p(x)) - model.log_prob(x) < self.fit.reach)

        return overlooked

    @torch.no_grad()
    def round(self, model: Model, moves: int) -> None:
        """Moves the chains, draws, lets the chains jump, and keeps the points of both."""
        target, self.rounds = self.target, self.rounds + 1
        visited: list[list[dict[str, Tensor]]] = [[] for _ in self.chains]
        for chains, states in zip(self.chains, visited, strict=True):
            for _ in range(moves):
                before = self.run.evaluations
                chains.move()
                nudge(chains, model, self.fit.divergence)
                self._a_move = self.run.evaluations - before
                states.append(dict(chains.state))
            if moves and self.rounds >= self._retuned + 3:
                chains.retune(states)
            states += [] if moves else [chains.state]
        if moves and self.rounds >= self._retuned + 3:
            self._retuned = self.rounds
        # Few of a poor model's draws weigh anything.
        count = max(round(target.sizes.draws * min(0.25 + 2 * self.fit.overlap, 1) / len(self.chains[0])), 1)
        self.latest = draws = target.draw(model, count * len(self.chains[0]), self.generator)
        states = [state for states in visited for state in states]
        x = torch.cat([state["x"] for state in states])
        log_p = target.log_p(x) if len(target.ends) > 1 else -torch.cat([state["energy"] for state in states])[None]
        walked = Draws(x, log_p, model.log_prob(x).nan_to_num(-1e30, -1e30, -1e30))
        held = torch.stack([walked.log_weights[k].chunk(len(visited))[k] for k in range(len(visited))])
        for chains, own, offered in zip(self.chains, held, draws.log_weights, strict=True):
            jump(chains, own[-len(chains) :], draws.x, offered)
        fit = Fit.of(draws.log_weights, held)
        # The loss aims at p/Z, so the noise of one round's ln Z is averaged out once the model is good.
        steady = min(fit.overlap, self.fit.overlap) > 0.5 and (fit.log_z - self.fit.log_z).abs().max() < 0.2
        self.fit = Fit(fit.log_z.lerp(self.fit.log_z, 0.7 * steady), fit.overlap, fit.divergence, fit.reach)
        if fit.overlap > 0.3:  # Where the state goes on and the model does not follow, as in a neck or a valley's end.
            heavy = draws.log_weights[0] > fit.log_z[0] + _SURPRISE + 1
            self.anchor(draws.x[heavy], draws.log_p[:, heavy])
        x, log_p = torch.cat([draws.x, walked.x]), torch.cat([draws.log_p, walked.log_p], 1)
        # Bennett's weights, which stay bounded however poor q is.
        odds = self.log_mixture(log_p) - torch.cat([draws.log_q, walked.log_q]) + math.log(len(walked.x) / len(draws.x))
        weights = odds.sigmoid().nan_to_num()
        used = weights > 1e-4 * weights.max()
        self.points.append(Points(x[used], log_p[:, used], weights[used] / weights.sum()))
        sets = [*self.points, self.anchors]
        if target.reshape and (change := target.reshape(draws, torch.cat([part.x for part in sets]))) is not None:
            for part, own in zip(sets, change.split([len(part.x) for part in sets]), strict=True):
                part.log_p.add_(own)
            self.refresh()

    def refresh(self) -> None:
        """After a change of the energy."""
        for chains in self.chains:
            chains.state = chains.evaluate(chains.x)

    def losses(self, model: Model, loss: Loss) -> Iterator[Tensor]:
        # Between walls chains add few new points, so with few draws a network would learn its own support by heart.
        # It then gets fewer updates, and its draws reach farther.
        sizes, credit = self.target.sizes, 0.0
        scarce = self.chains[0].met_wall and sizes.draws < _DRAWS_AN_UPDATE * sizes.updates
        updates = max(sizes.draws // _DRAWS_AN_UPDATE, 2) if scarce else sizes.updates
        encoded: dict[int, tuple[Points, Tensor, Tensor]] = {}
        while True:
            # A good model's chains mix by their jumps, so they get few of the evaluations.
            credit += (0.3 + 2 * (1 - self.fit.overlap) ** 2) * self.target.sizes.draws / self._a_move
            with with_heavy_tails(model) if scarce else nullcontext():
                self.round(model, moves := min(int(credit), _MOST_MOVES))
            credit = min(credit - moves, 1.0)
            with torch.no_grad():
                sets = [*self.points, self.anchors]
                encoded = {id(part): encoded.get(id(part)) or (part, *model.encode(part.x)) for part in sets}
                _, ys, log_dets = zip(*encoded.values(), strict=True)
                y, log_det = torch.cat(ys), torch.cat(log_dets)
                aim = torch.cat([self.log_mixture(part.log_p) for part in sets]) - log_det
                chances = torch.cat([part.weights for part in self.points])
                sound, first, urgency = aim.isfinite() & y.isfinite().all(-1), len(chances), self.anchors.weights
                picks = torch.cat(
                    [
                        offset + self._pick(odds, updates * count).view(updates, count)
                        for offset, odds, count in (
                            (0, chances * sound[:first], _BATCH),
                            (first, (urgency + 0.05) * sound[first:], _ANCHOR_ROWS),
                        )
                    ],
                    1,
                )
            for rows in picks:
                log_q = model.log_density(y[rows])
                own, anchored = (log_q.detach() - aim[rows]).split([_BATCH, _ANCHOR_ROWS])
                urgency[rows[_BATCH:] - first] = wanted = (-anchored - _SURPRISE).sigmoid().nan_to_num()
                slopes = loss(own, self.fit.overlap) / _BATCH, wanted * _pull(anchored) * (-_ANCHORED / _ANCHOR_ROWS)
                yield log_q @ torch.cat(slopes).to(log_q)

    def learns_from_forces(self, model: Model) -> TypeGuard[Autoregressive]:
        """Forces say nothing of a wall. Where coordinates are few, energies say as much, and cost less."""
        target, plain = self.target, len(self.chains) == 1 and not self.chains[0].met_wall
        wanted = target.system.has_forces and target.system.dim > LARGE and target.reshape is None
        return plain and wanted and isinstance(model, Autoregressive) and fused.serves(model.unit)

    def keep_up(self, model: Model, draws: int) -> None:
        """A round, whenever training has spent several times what that costs on so many `draws` of its own."""
        self._credit += draws / _ALONE
        if self._credit > self._a_move + self.target.sizes.draws / 2:
            self._credit = 0.0
            self.round(model, 1)

    def _pick(self, odds: Tensor, count: int) -> Tensor:
        return torch.multinomial(odds + 1e-300, count, True, generator=self.generator)


class _WhileItPays(Budget):
    def __init__(self, budget: Budget, trainer: Trainer, stops: Callable[[float], bool]) -> None:
        super().__init__(budget.left, budget.clock)
        self.stops = stops
        self.trainer, self.first, self.least = trainer, trainer.rounds, trainer.fit.divergence

    def used(self, done: float, count: float) -> float:
        trainer, used = self.trainer, super().used(done, count)
        # Draws may run away for a few updates, so a model is judged by its best round.
        self.least = min(self.least, trainer.fit.divergence)
        lead = max(_HOPELESS / max(used, 1e-3), 1.0) ** 2
        hopeless = trainer.rounds > self.first and trainer.fit.overlap < FAIR and trainer.is_behind(self.least / lead)
        return 1.0 if hopeless or (trainer.is_exact and trainer.rounds > self.first + 8) or self.stops(used) else used


def fit(
    model: Model,
    trainer: Trainer,
    budget: Budget,
    loss: Loss = generalised_kl,
    after_update: Callable[[Update], None] = lambda update: None,
    stops: Callable[[float], bool] = lambda used: False,
) -> Fit:
    """Trains `model` at a rate that suits the distance that is left to go, until the budget is spent, or until `stops`
    says so at the fraction that has been used.
    """
    left, budget = max(math.sqrt(1 - trainer.fit.overlap), 0.03), _WhileItPays(budget, trainer, stops)
    poor, run = trainer.fit.overlap < _POOR, trainer.run
    if trainer.learns_from_forces(model):
        gradient, samples = PathGradient(model), trainer.anchors.x[: 0 if trainer.fit.overlap > FAIR else None]
        keep_up, draws = partial(trainer.keep_up, model), trainer.target.sizes.draws
        losses = forces.force_losses(model, gradient, samples, draws, budget, trainer.generator, keep_up)
        rate, paces = forces.RATE, gradient.paces

        def report(update: Update) -> None:
            gradient.apply_common()
            after_update(update)
    else:
        losses, paces = trainer.losses(model, loss), dict.fromkeys(model.parameters(), 1.0)
        rate = _RATE * min(_SMALL / model.system.dim, 1.0)

        def report(update: Update) -> None:
            if poor and update.fraction < _EARLY:
                model.keep_parts()
            after_update(update)

    optimise(list(paces), losses, run, budget, rate=rate * left, updates=900, after_update=report, paces=paces)
    trainer.round(model, moves=0)
    return trainer.fit
