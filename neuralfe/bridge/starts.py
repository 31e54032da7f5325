"""The first chains in a state, from whatever is known of it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from neuralfe.bridge.target import Target
from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.mcmc.confinement import UnconfinedError, check_flat_directions, escape_warning
from neuralfe.mcmc.exploration import Exploration
from neuralfe.mcmc.initial import placed_chains
from neuralfe.mcmc.modes import Modes, shuffled, warm_up
from neuralfe.mcmc.prior import anneal_from_prior
from neuralfe.mcmc.tempering import anneal_leg
from neuralfe.mcmc.wells import populated
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.noise import uniform
from neuralfe.runtime.run import Run
from neuralfe.systems.graph import LARGE
from neuralfe.systems.starts import Samples

_PROBING = 0.04  # The most of the evaluations that the tests for an infinite Z may take.
_FOR_A_COORDINATE = 50  # The fewest distinct draws that a first model is fitted to.


class Start(NamedTuple):
    cold: Chains  # Tuned, in the target's first end.
    elsewhere: Tensor  # Further places to descend from.
    modes: Modes | None = None  # Where they have been searched for already.


@torch.no_grad()
def from_exploration(target: Target, exploration: Exploration) -> Start:
    """Heat finds wells, but a hurried cooling can leave few of its samples distinct, so half are unheated."""
    system, end, count = target.system, target.ends[0], target.sizes.chains
    heated, unheated = exploration.ends[end], (exploration.first, exploration.leg.stops[-1])[end]
    x = shuffled(heated, torch.stack([heated.x, unheated.x], 1).flatten(0, 1))
    x = x[torch.randperm(len(x), generator=heated.generator, device=x.device)]
    # The trainer's chains and the audit's begin from different samples.
    cold, chains = (heated.moved_to(system, system.between[end], _some(half, count), "chains") for half in x.chunk(2))
    cold.longest = chains.longest = _longest(target, cold)
    found = exploration.wells[end]
    chains = chains if found is None else populated(chains, found.hidden, count // 4)
    samples = torch.cat([chains.x, x]) if found is not None and found.hidden else x
    return Start(cold, exploration.ends[1 - end].x, Modes(chains, samples, [] if found is None else found.wells))


def _longest(target: Target, chains: Chains) -> int:
    """Among stiff bonds a short path gets nowhere, so there moves are fewer instead."""
    return target.sizes.leapfrog_steps * (1 if chains.tuning.adapts_length else 3)


@torch.no_grad()
def from_start(target: Target, run: Run, before: Chains | None, budget: Budget) -> Start:
    """`before` are the chains of the first end, where this is the second."""
    system = target.system
    if system.tempered is not None and not isinstance(system.start, Samples):
        return _from_prior(target, run, budget)
    # A proper prior confines the state.
    probes = (
        system.tempered is None
        and 200 + (12 + 2 * system.force_price) * system.dim < _PROBING * target.sizes.evaluations
    )
    if probes and before is None:
        check_flat_directions(system, run.device)
    chains = before or placed_chains(system, run, target.sizes.chains)
    elsewhere = chains.x
    if system.absolute and system.dim > LARGE:  # Laplace's estimate, as if the start were a minimum.
        run.so_far = float(chains.state["energy"][0] - (math.sqrt(2 * math.pi) * system.widths.double()).log().sum())
    chains = _carried(chains, budget) if target.ends[0] and not system.absolute else chains
    chains.longest = _longest(target, chains)
    chains = warm_up(chains, budget)
    if probes and (warning := escape_warning(chains)) is not None:
        raise UnconfinedError(warning)
    if len(system.examples) > 1:
        elsewhere = torch.cat([elsewhere, _some(system.examples.to(elsewhere), len(elsewhere))])
    if system.bounds is not None and system.bounds.both.any():
        anywhere = uniform(chains.x.shape, chains.x, chains.generator).logit(1e-6)
        elsewhere = torch.cat([elsewhere, torch.where(system.bounds.both.to(anywhere.device), anywhere, chains.x)])
    return Start(chains, elsewhere, _given(chains, run))


def _given(chains: Chains, run: Run) -> Modes | None:
    """Where evaluations are dear, a user's draws stand for the first search. The audit still makes its own."""
    system = chains.system
    if not (system.absolute and isinstance(system.start, Samples) and chains.geometry.euclidean and run.costly):
        return None
    x = system.flatten(system.start.tensor).unique(dim=0).to(chains.x)
    x = x[torch.randperm(len(x), generator=chains.generator, device=x.device)]
    return Modes(chains.clone("given"), x[:4096]) if len(x) >= _FOR_A_COORDINATE * system.dim else None


def _from_prior(target: Target, run: Run, budget: Budget) -> Start:
    system, first = target.system, target.system.examples[0].to(run.device)
    assert system.tempered is not None
    evaluations = 0.2 * target.shares.choosing * target.sizes.evaluations
    found = anneal_from_prior(system.tempered, run, first, system.widths, evaluations, budget.part(0.8), "prior")
    chains = found.in_state(system, system.end(1, first), target.sizes.chains, "chains")
    chains.longest = _longest(target, chains)
    return Start(warm_up(chains, budget), found.on_the_way)


def _some(x: Tensor, count: int) -> Tensor:
    return x[torch.arange(count, device=x.device) * len(x) // count]


def _carried(first: Chains, budget: Budget) -> Chains:
    """Chains in the second end, all at the first end's sample that suits it best. Behind a wall, they are annealed."""
    system, lam = first.system, first.system.between[1].to(first.x)
    energy = system.reduced(first.x, lam).nan_to_num(torch.inf, torch.inf, torch.inf)
    if energy.isfinite().any():
        alone = first.geometry.euclidean or not energy.isfinite().all()
        return first.moved_to(system, lam, first.x[energy.argmin()].expand_as(first.x) if alone else first.x, "chains")
    enough = first.moved_to(system, system.between[0], _some(first.x, max(len(first), 2 * GROUPS)), "chains")
    last = anneal_leg(enough, (0, 1), (1, 1), budget.part(0.7), 0.5).stops[-1]
    return last.moved_to(system, lam, last.x[: len(first)], "chains")
