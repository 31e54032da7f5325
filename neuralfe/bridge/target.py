"""The states that one model serves, and the weights of its draws in them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuralfe.estimators.bennett import bennett
from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.models.base import Model
from neuralfe.runtime.budget import Cost
from neuralfe.runtime.noise import uniform
from neuralfe.systems.graph import LARGE
from neuralfe.systems.problem import Problem

UPDATES = 28  # In one round of training.
LEAST_REACH = 7.0  # The ln(w/Z) up to which no model counts as blind.
FAIR = 0.2  # An overlap at which a model has the bulk of what the chains hold.
_ROWS, _NUMBERS = 4096, 2**17  # The most in one call of the energy, whose intermediates should stay in the cache.
_SHORTEST_NUDGE = 0.15  # Of the longest.
_LARGE_NUDGES = 6  # In a large state, where the model costs more than the energy.
_MOST_OFFERS = 16  # To one chain, between two of its moves.


class Draws(NamedTuple):
    x: Tensor
    log_p: Tensor  # −βV at each end, (ends, count).
    log_q: Tensor  # +∞ for a draw that is no configuration, in whose place x holds another.

    @property
    def log_weights(self) -> Tensor:
        return (self.log_p - self.log_q).nan_to_num(-math.inf, 1e30, -math.inf)


@dataclass(frozen=True)
class Sizes:
    """What a number of evaluations pays for."""

    evaluations: float
    chains: int
    leapfrog_steps: int  # The most in one move.
    draws: int  # In one round of training.
    updates: int  # The same.

    @classmethod
    def within(cls, cost: Cost, ends: int, dim: int, device: torch.device) -> "Sizes":
        """For each of so many `ends`. With more coordinates a chain needs more moves, so there are fewer chains."""
        evaluations, wider = cost.evaluations / ends, 1 if device.type == "cpu" else 16
        wanted = max(evaluations / (1500 * max(dim / 8, 1) ** 0.75), min(evaluations / 1200, GROUPS), GROUPS / 4)
        chains = 2 ** int(math.log2(min(max(wanted, cost.batch / 2), 16 * GROUPS * min(wider, 4))))
        draws = min(max(evaluations / 250, 8 * cost.batch), 4096 * wider, 2**20 * wider / dim)
        steps = min(max(round(evaluations / max(chains, cost.batch) / 250), 3), 48 if dim <= LARGE else 24)
        return cls(evaluations, chains, steps, chains * max(int(draws / chains), 2), UPDATES)


class Shares(NamedTuple):
    """The part of what is left that each stage takes. The rest is for sampling."""

    choosing: float
    training: float
    auditing: float


@dataclass(frozen=True)
class Target:
    """One or two `ends` of a system.

    `reshape(draws, x)` sees each round of training's draws. If it changes the energy, it returns Δ ln p at x.
    """

    system: Problem
    ends: tuple[int, ...]
    sizes: Sizes
    reshape: Callable[[Draws, Tensor], Tensor | None] | None = None

    @property
    def shares(self) -> Shares:
        """Without forces a search is slower by the number of coordinates, and learning from draws is not."""
        if self.system.has_forces and self.system.dim > LARGE:
            return Shares(0.16, 0.55, 0.16)
        return Shares(0.26, 0.52, 0.22) if self.system.has_forces else Shares(0.36, 0.33, 0.42)

    @torch.no_grad()
    def log_p(self, x: Tensor, ends: Sequence[int] | None = None) -> Tensor:
        """−βV, (ends, count). Heavy tails reach to where an energy overflows; nearer in, chains report a NaN."""
        lams = [self.system.end(end, x) for end in (self.ends if ends is None else ends)]
        parts = x.split(min(max(_NUMBERS // x.shape[1], 16), _ROWS) if x.is_cpu and x.shape[1] > LARGE else _ROWS)
        energies = [torch.cat([self.system.reduced(part, lam) for part in parts]) for lam in lams]
        return -torch.stack(energies).nan_to_num(math.inf, math.inf, math.inf)

    @torch.no_grad()
    def draw(self, model: Model, count: int, generator: torch.Generator) -> Draws:
        x, log_q = model.sample(count, generator)
        sound = x.isfinite().all(-1) & log_q.isfinite()
        x = torch.where(sound[:, None], x, self.system.examples[:1].to(x))
        return Draws(x, self.log_p(x), log_q.masked_fill(~sound, math.inf))

    def chains_in(self, chains: Chains, x: Sequence[Tensor], stream: str) -> list[Chains]:
        """Chains in each end, at its `x`, that move as `chains` do."""
        between = self.system.between
        return [chains.moved_to(self.system, between[end], at, stream) for end, at in zip(self.ends, x, strict=True)]


@torch.no_grad()
def weigh_chains(model: Model, chains: Chains) -> Tensor:
    return (-chains.state["energy"] - model.log_prob(chains.x)).nan_to_num(1e30, 1e30)


@torch.no_grad()
def jump(chains: Chains, held: Tensor, offered: Tensor, log_weights: Tensor) -> None:
    """Independence Metropolis: each chain, of log-weight `held`, is offered its own part of the draws in turn."""
    count = len(chains)
    offers = log_weights[: min(len(offered) // count, _MOST_OFFERS) * count].view(-1, count)
    hurdles, last = offers - uniform(offers.shape, held, chains.generator).log(), torch.full_like(held, -1).long()
    for index, (hurdle, offer) in enumerate(zip(hurdles, offers, strict=True)):
        taken = held < hurdle
        last, held = last.masked_fill(taken, index), torch.where(taken, offer, held)
    if len(moved := (last >= 0).nonzero()[:, 0]):
        reached = chains.evaluate(offered[last[moved] * count + moved])
        chains.state = {name: value.index_copy(0, moved, reached[name]) for name, value in chains.state.items()}


@torch.no_grad()
def nudge(chains: Chains, model: Model, divergence: float, floor: float = -math.inf) -> Tensor:
    """Metropolis moves by `model.nudged`, which keeps q, so that the ratio is that of the weights w = π/q alone.

    They follow whatever necks and bends the model has learned, and need no force. A step s changes ln w by about s
    times its SD, which is √(2·`divergence`). They take as many evaluations as a Hamiltonian move.

    None leads to a ln w below `floor`. Returns ln w at first and after each, (1 + moves, chains).
    """
    x, held, moves = chains.x, [weigh_chains(model, chains)], int(min(chains.length, chains.longest))
    if not (model.nudges and divergence < math.inf):
        return held[0][None]
    moves = min(moves, _LARGE_NUDGES) if chains.system.dim > LARGE else moves
    longest = min(2 / math.sqrt(max(divergence, 1e-3)), 1.0)
    for level, chance in uniform((moves, 2, len(x)), held[0], chains.generator):
        tried, log_q = model.nudged(x, longest * _SHORTEST_NUDGE**level, chains.generator)
        tried = torch.where((tried.isfinite().all(-1) & log_q.isfinite())[:, None], tried, x)
        offered = (-chains.system.reduced(tried, chains.node["lam"]) - log_q).nan_to_num(*[-math.inf] * 3)
        taken = (chance.log() < offered - held[-1]) & (offered >= floor)
        x = torch.where(taken[:, None], tried, x)
        held.append(torch.where(taken, offered, held[-1]))
    chains.state = chains.evaluate(x)
    return torch.stack(held)


@dataclass(frozen=True)
class Fit:
    """What one round of draws and chains shows of a model."""

    log_z: Tensor  # (ends,)
    overlap: float  # From 0 to 1. For weights that are nearly even, it is 1 less a quarter of their variance.
    divergence: float  # KL(π‖q), the mean over the ends.
    reach: float  # A ln(w/Z) above which the model is blind: neither its draws nor typical chains have such weights.

    @classmethod
    def of(cls, draws: Tensor, chains: Tensor) -> "Fit":
        """From the log-weights of both, (ends, count)."""
        own, held = draws.cpu().numpy(), chains.cpu().numpy()
        ratios = [bennett(-drawn, kept) for drawn, kept in zip(own, held, strict=True)]
        guesses = np.array([-ratio.delta_f for ratio in ratios])
        log_z = np.where(np.isfinite(guesses), guesses, np.median(held, 1))
        excess, even = held - log_z[:, None], max(own.shape[1] // held.shape[1], 1)
        overlap = min(bennett(-drawn[::even], kept).overlap for drawn, kept in zip(own, held, strict=True))
        # Beside a fair model, chains far above all draws are in a mode that it lacks, however many were put there.
        near = held < own.max(1, keepdims=True) + LEAST_REACH
        middle, high = np.quantile(excess[near] if overlap > FAIR and near.any() else excess, [0.5, 0.9])
        reach = max(LEAST_REACH, float(high + 2 * (high - middle)))
        divergence = float(np.minimum(excess, np.median(excess) + 30).mean()) if np.isfinite(own).any() else math.inf
        return cls(torch.as_tensor(log_z).to(draws), overlap, divergence, reach)
