"""Annealing from a prior or a wide Gaussian, as a search. It gives no estimate, so the chains are one population."""

import math
from typing import NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.distributions import Distribution

from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.models.gaussian import Gaussian, moments
from neuralfe.models.path import GeometricPath
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.noise import integers, uniform
from neuralfe.runtime.run import Run
from neuralfe.systems.problem import Problem
from neuralfe.systems.starts import sample

_KEPT, _HURRIED = 0.5, 0.1  # The effective fraction of the chains that a stage leaves; the second, when time is up.
_FEWEST, _MOST = 16, 2048  # Chains.
_WIDE_TAILS = 0.25
_STEPS, _MOST_MOVES, _MOST_STAGES = 4, 24, 200


class Annealed(NamedTuple):
    chains: Chains  # At the path's end, in a random order.
    on_the_way: Tensor  # Points of every stage, from the prior on.

    def in_state(self, system: Problem, lam: Tensor, count: int, stream: str) -> Chains:
        rows = torch.arange(count, device=lam.device) % len(self.chains)
        return self.chains.moved_to(system, lam, self.chains.x[rows], stream)


@torch.no_grad()
def widened(cold: Chains, heat: float) -> Problem:
    """The way to the state of these chains from a Gaussian with `heat` times their covariance.

    Random steps would take longer to spread that far than to come back.
    """
    system, end = cold.system, int(torch.equal(cold.node["lam"], cold.system.end(1, cold.x)))
    model = Gaussian(system, end, tails=_WIDE_TAILS).to(cold.x.device).requires_grad_(False)
    if not model.periodic:
        assert cold.geometry.scale is not None
        (centre, root), steps = moments(model.encode(cold.x)[0]), cold.geometry.scale.double()
        steps = steps if steps.ndim == 2 else steps.diag()
        # The metric has seen earlier states too, so it has width where few chains have none.
        covariance = root @ root.T + (steps @ steps.T / 8 if system.geometry().euclidean else 0.0)
        model.placed(centre[None], torch.linalg.cholesky(heat * covariance)[None])
    return GeometricPath(model)


@torch.no_grad()
def anneal_from_prior(
    path: Problem, run: Run, known: Tensor, scale: Tensor, evaluations: float, budget: Budget, stream: str
) -> Annealed:
    """Chains go through prior·likelihood^λ, in stages that each leave half of them effective.

    `known` is a point that is possible, and `scale` a first metric. `evaluations` are about those of the `budget`. The
    stages, and the steps that each needs, both grow with the number of coordinates; the rest pays for chains.
    """
    generator = run.stream(stream)
    count = int(min(max(evaluations / ((4 + path.dim) * (5 + path.dim)), _FEWEST), _MOST))
    count = count if count < 2 * GROUPS else count // (2 * GROUPS) * (2 * GROUPS)
    drawn, log_likelihood = _from_prior(path, count, budget, generator)
    if not log_likelihood.isfinite().any():
        drawn, log_likelihood = known[None].to(drawn), log_likelihood.new_zeros(1)
    power, chains, visited = 0.0, None, list[Tensor]()
    while power < 1:
        log_likelihood = log_likelihood.nan_to_num(-math.inf, -math.inf, -math.inf)
        visited.append(drawn[log_likelihood.isfinite()][:count])
        kept = _KEPT if budget.used(0, 1) < 1 else _HURRIED
        before, power = power, _next_power(log_likelihood, power, kept) if len(visited) < _MOST_STAGES else 1.0
        x = drawn[_resampled((power - before) * log_likelihood, count, generator)]
        if chains is None:
            chains = Chains(path, run, x, x.new_tensor(power), scale.to(x), compiled=False).clone(stream)
        else:
            chains = chains.moved_to(path, x.new_tensor(power), x, stream)
        chains.longest = _STEPS
        # Near a mode, λ grows by about the same factor in every stage.
        stages = 2 - math.log(power) / math.log(max(power / before, 1.1) if before else 1 + 3 / math.sqrt(path.dim))
        own = budget.part(1 / stages)
        for done in range(_MOST_MOVES):
            if done % 3 == 0:
                chains.retune()
            chains.move()
            if own.used(done + 1, 4) >= 1:
                break
        drawn = chains.x
        log_likelihood = (path.reduced(drawn, path.end(0, drawn)) - chains.state["energy"]) / power
    assert chains is not None
    return Annealed(chains, torch.cat(visited))


def _from_prior(path: Problem, count: int, budget: Budget, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draws and their ln L. Where most of the prior is impossible, there are more than `count`."""
    assert isinstance(path.start, Distribution)
    drawn, values = list[Tensor](), list[Tensor]()
    while not drawn or (torch.cat(values).isfinite().sum() < count / 4 and budget.used(len(drawn), 100) < 0.5):
        drawn.append(x := sample(path.start, count, int(integers(2**62, (), generator))).to(generator.device))
        values.append(path.reduced(x, path.end(0, x)) - path.reduced(x, path.end(1, x)))
    return torch.cat(drawn), torch.cat(values)


def _next_power(log_likelihood: Tensor, power: float, kept: float) -> float:
    """Impossible points are lost in any stage, however short, so they do not count."""
    possible = log_likelihood[log_likelihood.isfinite()]
    possible = possible - possible.max()

    def surplus(log_stride: float) -> float:
        weights = (math.exp(log_stride) * possible).exp()
        return float(weights.sum().square() / weights.square().sum()) / len(weights) - kept

    longest = math.log(1 - power)
    return 1.0 if surplus(longest) >= 0 else power + math.exp(brentq(surplus, -700.0, longest, xtol=0.02))


def _resampled(log_weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    marks = torch.randperm(count, generator=generator, device=generator.device) + uniform((1,), log_weights, generator)
    sums = log_weights.softmax(0).cumsum(0)
    return torch.searchsorted(sums, marks / count * sums[-1])
