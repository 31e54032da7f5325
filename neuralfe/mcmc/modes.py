"""The one search for a state's modes: by heat, and by descent. It owes nothing to a model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from neuralfe.geometry.euclidean import PathState
from neuralfe.mcmc.chains import Chains
from neuralfe.mcmc.confinement import check_bounded
from neuralfe.mcmc.descent import AT_REST, descend, local_roots
from neuralfe.mcmc.prior import anneal_from_prior, widened
from neuralfe.mcmc.strays import apart, too_high, up_a_tail
from neuralfe.mcmc.wells import NEGLIGIBLE, SAMPLE, Well, energy_span, find_wells, held_by, populated, weighty
from neuralfe.models.charts import has_chart, in_any_order
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.noise import integers, normal
from neuralfe.samplers.frames import LARGEST_DENSE
from neuralfe.systems.graph import LARGE

_USUAL_MOVES = 24  # In one stage, where there is no clock.
_FEWEST_MOVES, _MOST_MOVES, _KEPT_NUMBERS = 3, 200, 2**21
_TUNING_MOVES = 8  # Enough where there is no metric to learn, and only a step to tune.
_MOST_COOLINGS, _MOVES_A_COOLING = 12, 40
_ANNEALING, _DESCENDING = 0.6, 0.15  # Of a search's budget; the second, for one batch of descents without forces.
_LISTED, _STAYING = 0.85, 0.5  # Fractions: of the samples, in wells that are a list of Z; of chains, in a far group.
_AFAR = (0.35, 0.4), (0.15, 0.6)  # The same two with neither forces nor a prior: in a first search, and in an audit.


@dataclass(frozen=True)
class Modes:
    """`chains` and their `samples`, (count, dim), lie in every mode that was found, in no particular proportion."""

    chains: Chains
    samples: Tensor
    wells: list[Well] = field(default_factory=list)
    lasting: Tensor | None = None  # Where descent has placed chains: those that owe nothing to it, or outlast heat.
    hot_steps: int = 0  # Leapfrog steps that each heated chain has taken at the highest temperature.

    @property
    def witnesses(self) -> Tensor:
        """One point for each chain, in places that may hold a notable part of Z."""
        return self.chains.x if self.lasting is None else self.lasting


@torch.no_grad()
def warm_up(chains: Chains, budget: Budget) -> Chains:
    """Takes chains from a user's start to their state's typical energies, and tunes their moves there.

    Chains that all begin at one point descend only until the force is thermal, since the minimum of a funnel lies in
    its neck. They then spread over the Gaussian about that point.
    """
    dim, most = chains.system.dim, _MOST_MOVES if chains.geometry.euclidean else _TUNING_MOVES
    if not (chains.geometry.euclidean and (chains.x == chains.x[0]).all()):
        _stage(chains, budget, 1.0, 1.0, retunes=True, most=most)
    else:
        allowed = budget.left
        reached = _spread_from(chains, chains.x[:1], budget.part(0.3), dim / 20 if dim > LARGEST_DENSE else dim)
        _stage(chains, budget, 1.0, 1.0, retunes=True, most=most)
        # Far up an exponential tail the force is thermal too. Chains there go on falling, where they should rise.
        if chains.state["energy"].median() < reached - energy_span(dim):
            lower = chains.clone(chains.stream)
            _spread_from(lower, chains.x[chains.state["energy"].argmin()][None], budget.of(allowed), AT_REST)
            _stage(lower, budget.of(allowed), 1.0, 1.0, retunes=True, most=most)
            chains = chains if _free_energy(chains) < _free_energy(lower) + dim else lower
    check_bounded(chains)
    return chains


def _free_energy(chains: Chains) -> float:
    """Roughly, as if the coordinates were independent. A funnel's neck loses in width what it gains in energy."""
    return float(chains.state["energy"].median() - chains.x.double().std(0).log().sum())


def _spread_from(chains: Chains, x: Tensor, budget: Budget, tolerance: float) -> float:
    """Descends from the point `x`, and places the chains about where that ends. Returns the energy there."""
    system, dim, centre = chains.system, chains.system.dim, descend(chains, x, budget, tolerance)
    assert chains.geometry.scale is not None
    root = chains.geometry.scale / 2 if dim > LARGEST_DENSE else local_roots(chains, centre.x)[0].to(chains.x)
    x = centre.x + system.geometry(root).stretch(normal(chains.x.shape, chains.x, chains.generator))
    typical = system.reduced(x, chains.node["lam"]) < centre.energy + 2 * dim + 10
    # Where the Gaussian is no guide to the energy, it is none to the steps either.
    chains.geometry = system.geometry(root) if typical.double().mean() > 0.25 else chains.geometry
    chains.state = chains.evaluate(torch.where(typical[:, None], x, centre.x))
    return float(centre.energy)


@torch.no_grad()
def find_modes(
    cold: Chains,
    budget: Budget,
    elsewhere: Tensor | None = None,
    known: list[Well] | None = None,
    overlooked: Callable[[Tensor], Tensor] | None = None,
    overtime: Budget | None = None,
    evaluations: float = math.inf,
) -> Modes:
    """Heats and cools copies of the tuned chains `cold`, and descends from them and from far around.

    Nothing is resampled, so that a light mode keeps the chains that have found it. The other arguments are those of
    `find_wells`. With `max_heat` = 1 the chains only move on.

    Where there is a prior, or no force, annealing takes the place of heat. About so many `evaluations` are in `budget`.
    """
    system, chains, hot_steps, count = cold.system, cold.clone(cold.stream), 0, len(cold)
    heat, earlier, wells = system.search_heat, list[PathState](), known or []
    # Descent from scattered atoms ends in strained forms, which no chain leaves, and which a region does not exclude.
    lasting, descends = None, heat > 1 and chains.geometry.euclidean and system.region is None
    # Annealing from a widened model stays near what is known. With no prior to say how far to look, descents from far
    # out must find the rest.
    afar = descends and system.tempered is None and not system.has_forces
    annealing, descending = _AFAR[overlooked is not None] if afar else (_ANNEALING, _DESCENDING)
    # A large state's first fit needs many samples, so its last stage is long.
    large = system.dim > LARGE and system.has_forces
    heating, last = (0.25, 0.65) if large and overlooked is None else (0.4 if descends else 0.85, 0.25)
    if heat > 1 and (system.tempered is not None or (not system.has_forces and has_chart(system))):
        cold, cooled, annealed = _annealed(cold, heat, annealing * evaluations, budget.part(annealing))
        chains, earlier = _joined(cold, cooled), [annealed]
        elsewhere = annealed["x"] if elsewhere is None else torch.cat([elsewhere, annealed["x"]])
    elif heat > 1:
        cooled, earlier, hot_steps = _heat_and_cool(cold, heat, budget.part(heating))
        chains = _joined(cold, cooled)
    if descends:
        rest = None if budget.left is None else last * budget.left
        starts, batch = torch.cat([cold.x, cooled.x]), max(count // (2 if system.dim <= 16 else 4), 8)
        if not system.has_forces:  # It is better that a few descents end than that many begin.
            starts = starts if afar or not earlier else torch.cat([starts, earlier[0]["x"]])
            batch = int(min(max(descending * evaluations / (system.force_price * (20 + 2 * system.dim)), 2), batch))
        if afar:
            starts, elsewhere = starts.lerp(starts.mean(0), 1 - math.sqrt(heat)), None
        wells, thermal = find_wells(cold, starts, budget.part(1 - last), batch, elsewhere, wells, overlooked, overtime)
        budget, lasting = budget.of(rest), chains.x
        for well in wells:  # A cooled chain has met its well as surely as a descent has.
            well.hits += int((well.squares(cooled.x) < 2 * system.dim + 4).any())
        heavy = weighty(wells, NEGLIGIBLE / 2)
        if len(heavy) > 1 or (heavy and not (heavy[0].squares(chains.x) < 4 * system.dim + 30).any()):
            chains = populated(chains, heavy, count // 4)
        if overlooked is not None and len(thermal):
            thermal = thermal[overlooked(thermal).int().argsort(descending=True, stable=True)]
        thermal = thermal[: count // 4]
        chains.state = chains.evaluate(torch.cat([chains.x[: count - len(thermal)], thermal]))
        # Descent also leads into a funnel's neck, which holds next to nothing. Heat empties that, and not a mode.
        if overlooked is not None and (overlooked(chains.x) & (chains.x != lasting).any(1)).any():
            lasting = _joined(cold, _heat_and_cool(chains, heat, budget.of(rest))[0]).x
            budget = budget.of(rest)
    chains.state = chains.evaluate(shuffled(chains, chains.x))
    # A sample that is still hot would spoil a first fit. In a funnel the energy or the force may be high, but not both.
    highest = heights(cold.state).quantile(0.98, dim=1, keepdim=True)
    if large:
        settling = _stage(chains, budget.part(0.3), 1.0, 1.0, kept=1.0)
        unsettled = (too_high(chains, cold) | up_a_tail(chains, settling, cold))[:, None]
        chains.state = chains.evaluate(torch.where(unsettled, cold.x, chains.x))
        lasting = None if lasting is None else torch.where(unsettled, cold.x, lasting)
        x = torch.cat([state["x"] for state in _stage(chains, budget, 1.0, 1.0, retunes=True, kept=0.9)])
    else:
        states = [*_stage(chains, budget, 1.0, 1.0, retunes=True)[::-1], *earlier]
        x = torch.cat([state["x"][(heights(state) <= highest).any(0)] for state in states] + [cold.x[: count // 4]])
        far = _spread_apart(chains, x, wells, heat, budget.of(rest)) if descends and system.has_forces else []
        if far and lasting is not None:
            x, moved = torch.cat([x, torch.cat(far)[: len(x)]]), far[0][: count // 2]
            chains.state = chains.evaluate(torch.cat([chains.x[: count - len(moved)], moved]))
            usual = chains.state["energy"] <= highest[0]  # The far end of a valley is apart too, but holds little.
            usual[: count - len(moved)] = False
            lasting = torch.where(usual[:, None], chains.x, lasting)
    x = x[torch.randperm(len(x), generator=chains.generator, device=x.device)]
    return Modes(chains, x[: max(_KEPT_NUMBERS // system.dim, count)], wells, lasting, hot_steps)


def _spread_apart(chains: Chains, samples: Tensor, wells: list[Well], heat: float, budget: Budget) -> list[Tensor]:
    """Where the `wells` are a few of very many, a well or a chain far from most `samples` may stand for a whole group.

    A model that saw it alone would learn it alone. So copies of the `chains` are heated and cooled from such places.
    If many stay apart and are not hot, their later places are returned, the last first.
    """
    wells = weighty(wells)
    if len(wells) <= SAMPLE or len(samples) < 4 * chains.system.dim or held_by(wells, samples[:256], 0.01) > _LISTED:
        return []
    is_apart = apart(samples)
    far = [*chains.x[is_apart(chains.x)], *(w.centre for w in wells if is_apart(w.draws).double().mean() > 0.5)]
    if not far:
        return []
    seeded, allowed = chains.clone(chains.stream), budget.left
    seeded.state = seeded.evaluate(torch.stack(far)[torch.arange(len(chains)) % len(far)])
    states = _stage(_heat_and_cool(seeded, heat, budget)[0], budget.of(allowed).part(0.8), 1.0, 1.0)
    highest = heights(chains.state).quantile(0.98, dim=1, keepdim=True)
    stayed = [state["x"][is_apart(state["x"]) & (heights(state) <= highest).any(0)] for state in states[::-1]]
    return stayed if len(stayed[0]) > _STAYING * len(chains) else []


def shuffled(chains: Chains, x: Tensor) -> Tensor:
    """Chains may keep like particles in one order, and Z counts them all; unless a region says which count."""
    system = chains.system
    if system.region is not None or chains.geometry.constrained:
        return x
    return in_any_order(system, int(torch.equal(chains.node["lam"], system.end(1, x))), x, chains.generator)


def heights(state: PathState) -> Tensor:
    """Each chain's energy and its squared force, (2, chains). Without forces, the energy twice."""
    squares = state["force"].double().square().sum(-1)
    return torch.stack([state["energy"], squares if squares.any() else state["energy"]])


def _heat_and_cool(cold: Chains, heat: float, budget: Budget) -> tuple[Chains, list[PathState], int]:
    """The last cooled chains, the samples of earlier coolings, and the leapfrog steps taken while hot."""
    hot, samples, steps = cold.clone(cold.stream), list[PathState](), 0
    if not hot.tuning.adapts_length:  # Among stiff bonds, only a long path gets over a barrier.
        hot.length = hot.longest = round(2.5 * min(cold.length, cold.longest))
    for done in range(_MOST_COOLINGS):
        moves = len(_stage(hot, budget.part(0.6), 1 / heat, 1 / heat, most=_MOVES_A_COOLING // (1 + bool(done))))
        clock, steps, cooled = (
            budget.of(None),
            steps + int(moves * min(hot.length, hot.longest)),
            hot.clone(cold.stream),
        )
        cooled.length, cooled.longest = cold.length, cold.longest
        _stage(cooled, budget, 1 / heat, 1.0, most=_MOVES_A_COOLING // 2)
        if budget.left is None or budget.left < 2.5 * clock.elapsed or done + 1 == _MOST_COOLINGS:
            break
        samples += [_joined(cold, cooled).state]
    return cooled, samples, steps


def _annealed(cold: Chains, heat: float, evaluations: float, budget: Budget) -> tuple[Chains, Chains, PathState]:
    """`cold`, less those that the annealed chains show to lie far too high; as many of the annealed; and all those."""
    system, lam = cold.system, cold.node["lam"]
    path, scale = (system.tempered, system.widths) if system.tempered else (widened(cold, heat), cold.geometry.scale)
    assert scale is not None
    found = anneal_from_prior(path, cold.run, cold.x[0], scale, evaluations, budget, cold.stream)
    cooled, cold = found.in_state(system, lam, len(cold), cold.stream), cold.clone(cold.stream)
    assert cooled.geometry.scale is not None
    high = cold.state["energy"] > cooled.state["energy"].quantile(0.9) + energy_span(system.dim)
    cold.rescale(cooled.geometry.scale)
    cold.step = cooled.step
    cold.accept(cooled.state, torch.where(high, 0.0, -math.inf))
    return cold, cooled, found.chains.state


def _joined(cold: Chains, cooled: Chains) -> Chains:
    """`cold`, with the `cooled` chains in all but a quarter of its places.

    Those that heat has left far above any usual energy, as up a heavy tail, are not taken.
    """
    limit = cold.state["energy"].quantile(0.9) + energy_span(cold.system.dim)
    taken = (cooled.state["energy"] < limit) & (integers(4, (len(cold),), cold.generator) > 0)
    chains = cold.clone(cold.stream)
    chains.accept(cooled.state, torch.where(taken, 0.0, -math.inf))
    return chains


def _stage(
    chains: Chains,
    budget: Budget,
    first: float,
    last: float,
    retunes: bool = False,
    most: int = _MOST_MOVES,
    kept: float = 0.5,
) -> list[PathState]:
    """Moves the chains while their inverse temperature goes from `first` to `last`. Returns their later states."""
    states: list[PathState] = []
    used = 0.0
    while used < 1:
        used = max(budget.used(len(states) + 1, _USUAL_MOVES), (len(states) + 1) / most)
        used = min(used, (len(states) + 1) / _FEWEST_MOVES)
        factor = first * (last / first) ** min(1.3 * used, 1.0)
        chains.step *= math.sqrt(chains.inverse_temperature / factor)
        chains.inverse_temperature = factor
        chains.move()
        states.append(dict(chains.state))
        chains.run.monitor.progress("search", min(chains.run.budget.used(0, 1), 1.0))
        if retunes and len(states) % 3 == 0 and used < 0.85:
            chains.retune(states[max(len(states) // 2, len(states) - 16) :])
    return states[0 if first < 1 else int((1 - kept) * len(states)) :]
