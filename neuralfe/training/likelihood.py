"""Training a model by cross-entropy, on Markov chains that jump to its draws and on the weighted draws themselves."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralfe.estimators.bennett import bennett
from neuralfe.mcmc.chains import Chains
from neuralfe.mcmc.metric import stiffness_ratio
from neuralfe.mcmc.relaxation import relax
from neuralfe.models.base import Model
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.noise import uniform
from neuralfe.training.loop import Update, optimise

UPDATES = {"pilot": 150, "train": 900}  # Where there is no clock.
RATE = 2e-2
_STIFF = 2.5
_SURPRISE, _HOPELESS = 3.0, 300.0  # Of ln w, from its usual value.
_RELAXED, _FRONTIER = 256, 0.03  # The most points beyond the frontier, and their part in the loss.
_DRAWS = 4096  # In one round of training.
_NUMBERS = 2**21  # In one batch of draws.


class Draws(NamedTuple):
    x: Tensor
    log_weights: Tensor  # ln(π/q), with π = e^{−βV}.
    log_q: Tensor  # +∞ for a draw that is no configuration, in whose place x holds another.


@dataclass(frozen=True)
class Fit:
    """What one round of draws and chains shows of a model."""

    log_z: float
    overlap: float  # From 0 to 1. For weights that are nearly even, it is 1 less a quarter of their variance.
    divergence: float  # The mean of ln w over the chains: ln Z + KL(π‖q).


class Learner:
    """A model, and chains in its state."""

    minibatch = 384

    def __init__(self, model: Model, chains: Chains) -> None:
        self.model, self.chains, self.system, self.run = model, chains, model.system, chains.run
        self.fit = Fit(0.0, 0.0, math.inf)
        self.latest: Draws | None = None
        self.stiff = False  # Whether the state narrows in places, as funnels and curved valleys do.
        self._frontier = chains.x[:0]

    @property
    def batch(self) -> int:
        """A number of draws that runs fast, and that the chains divide."""
        wanted = min(2 * _DRAWS, _NUMBERS // self.system.dim) * (1 if self.chains.x.is_cpu else 16)
        return max(wanted // len(self.chains), 1) * len(self.chains)

    @torch.no_grad()
    def draw(self, count: int) -> Draws:
        x, log_q = self.model.sample(count, self.chains.generator)
        # Heavy tails reach to where an energy overflows. Nearer in, the chains report a NaN.
        sound = x.isfinite().all(-1) & log_q.isfinite()
        x = torch.where(sound[:, None], x, self.chains.x[:1])
        energy = torch.cat([self.system.reduced(part, self.chains.node["lam"]) for part in x.split(_DRAWS)])
        log_q = log_q.masked_fill(~sound, math.inf)
        return Draws(x, (-energy - log_q).nan_to_num(-math.inf, -math.inf, -math.inf), log_q)

    @torch.no_grad()
    def weigh(self, x: Tensor) -> Tensor:
        return -self.system.reduced(x, self.chains.node["lam"]) - self.model.log_prob(x)

    @torch.no_grad()
    def weigh_chains(self) -> Tensor:
        return (-self.chains.state["energy"] - self.model.log_prob(self.chains.x)).nan_to_num(1e30, 1e30)

    @torch.no_grad()
    def jump(self, draws: Draws, log_weights: Tensor) -> None:
        """Independence Metropolis: offers each chain, of weight `log_weights`, its part of the draws in turn."""
        x, count = self.chains.x, len(self.chains)
        for offered, weights in zip(draws.x.split(count), draws.log_weights.split(count), strict=True):
            taken = uniform((count,), x, self.chains.generator).log() < weights - log_weights
            x, log_weights = torch.where(taken[:, None], offered, x), torch.where(taken, weights, log_weights)
        self.chains.state = self.chains.evaluate(x)

    def round(self, moves: int) -> tuple[Draws, Draws]:
        """Moves the chains, draws, and lets the chains jump. Returns the draws, and the chains before they jumped."""
        for _ in range(moves):
            self.chains.move()
        count = min(max(_DRAWS // len(self.chains), 1) * len(self.chains), self.batch)
        draws, log_weights = self.draw(count), self.weigh_chains()
        held = Draws(self.chains.x, log_weights, -self.chains.state["energy"] - log_weights)
        self.jump(draws, held.log_weights)
        self.fit, self.latest = fit_of(draws.log_weights, held.log_weights), draws
        return draws, held

    @torch.no_grad()
    def beyond_frontier(self, draws: Draws, least: float = _SURPRISE) -> tuple[Tensor, float]:
        """Where the state goes on and the model does not follow: such points, and the fraction of draws that led to
        one.

        Chains stop short of a narrow place, and draws that miss its floor weigh nothing, so neither shows that it is
        there. A draw of little weight whose ln(w/Z) is at `least` this after `relax` does.
        """
        weights = draws.log_weights - self.fit.log_z
        light = draws.x[(weights < -_SURPRISE) & (weights > -_HOPELESS)]
        if not len(light):
            return light, 0.0
        relaxed = relax(self.chains, light[:_RELAXED])
        heavy = -relaxed.state["energy"] - self.model.log_prob(relaxed.x) - self.fit.log_z > least
        return relaxed.x[heavy], float(heavy.double().mean()) * len(light) / len(draws.x)

    def train(self, budget: Budget, updates: int, after_update: Callable[[Update], None] = lambda _: None) -> None:
        """The learning rate suits the distance that is left to go."""
        parameters = list(self.model.parameters())
        rate = RATE * max(math.sqrt(1 - self.run.ranks.agree(self.fit.overlap)), 0.03)
        optimise(parameters, self.losses(), self.run, budget, rate=rate, updates=updates, after_update=after_update)

    def losses(self) -> Iterator[Tensor]:
        """−E_π[ln q], over both sets of samples under Bennett's weights, which stay bounded however poor q is.

        E_q[ln q] has no gradient in the mean. Once q is good it is added, and cancels the first term's noise.
        """
        # Two ranks gain more from shorter updates than from steadier ones.
        minibatch = self.minibatch // min(self.run.ranks.size, 2)
        for done in range(10**9):
            overlap = self.fit.overlap
            if done % 8 == 7:
                self.chains.retune()
            if done % 8 == 0:
                self.stiff = self.stiff or is_stiff(self.chains)
            draws, held = self.round(moves=2 if overlap < 0.1 else int(overlap < 0.6 or done % 3 == 0))
            overlap = self.fit.overlap
            count = int(len(draws.x) * min(3 * overlap, 1.0))  # A poor model's draws are not worth the time.
            x, log_weights, log_q = (torch.cat([own[:count], other]) for own, other in zip(draws, held, strict=True))
            target = (log_weights - self.fit.log_z + math.log(len(held.x) / max(count, 1e-9))).sigmoid()
            # Draws that are no configurations are left out, and the less is then taken off, or q would make more of
            # them.
            own = (1 - target) * log_q.isfinite()
            own *= (overlap > 0.3) * overlap**2 * log_q.isfinite().double().mean() ** 4 / own.sum().clamp(min=1e-9)
            target /= target.sum()
            if self.stiff and overlap > 0.3:
                self._frontier = torch.cat([self.beyond_frontier(draws)[0], self._frontier])[:_RELAXED]
                zeros = own.new_zeros(len(self._frontier))
                x, own, log_q = torch.cat([x, self._frontier]), torch.cat([own, zeros]), torch.cat([log_q, zeros])
                target = torch.cat([target, zeros + _FRONTIER / max(len(zeros), _RELAXED / 4)])
            with torch.no_grad():
                y, log_det = self.model.encode(x)
            for _ in range(1 + (overlap > 0.1)):
                order = torch.randperm(len(y), generator=self.chains.generator, device=y.device)
                for part in (parts := order.tensor_split(max(len(y) // minibatch, 1))):
                    log_density = self.model.log_density(y[part])
                    # q has moved since it made these draws.
                    since = (log_density.detach() + log_det[part] - log_q[part]).clamp(max=1.0).exp().nan_to_num()
                    yield -len(parts) * ((target[part] - own[part] * since) * log_density).sum()


def is_stiff(chains: Chains) -> bool:
    return stiffness_ratio(chains) > _STIFF


def fit_of(draws: Tensor, chains: Tensor) -> Fit:
    """From the log-weights of both."""
    own, held = draws[:: len(draws) // len(chains) or 1].cpu().numpy(), chains.cpu().numpy()
    both = bennett(-own, held)
    log_z = -both.delta_f if math.isfinite(both.delta_f) else float(np.median(held))
    return Fit(log_z, both.overlap, float(np.minimum(held, np.median(held) + 30).mean()))
