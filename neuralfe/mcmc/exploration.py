"""Samples of both ends, and a first ΔF, by methods that owe nothing to a network."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from neuralfe.estimators.populations import PopulationEstimate, agree
from neuralfe.mcmc.chains import GROUPS, Chains
from neuralfe.mcmc.confinement import (
    UnconfinedError,
    check_flat_directions,
    escape_warning,
    rounding_warning,
    settle,
    spread,
)
from neuralfe.mcmc.drift import burn_in
from neuralfe.mcmc.initial import ExactDraws, first_chains, mix_wells
from neuralfe.mcmc.modes import find_modes
from neuralfe.mcmc.tempering import DeadEndError, Leg, anneal_leg
from neuralfe.mcmc.tuning import tuning_for
from neuralfe.mcmc.wells import Census, census, find_wells
from neuralfe.models.field import Field
from neuralfe.models.gaussian import Gaussian
from neuralfe.models.path import GeometricPath
from neuralfe.result import Array, Estimate, Profile
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.compiler import repays
from neuralfe.runtime.run import Run
from neuralfe.systems.problem import Problem

_USUAL_MOVES = 300  # About what an exploration takes at fineness 1.
_WIDER_ON_GPU = 16  # The factor on the number of chains, which a CPU's cache no longer limits.
_DESCENTS = 0.12  # The most of a job that a search for wells takes; where there is one, an eighth of that.
_STARTS = 256  # Of one round of descents.
_MOVES = 2500  # A path does not grow so long that a whole job has time for fewer.
_WIDEST_HEAT = 8.0  # Heat may widen a state by this factor more than it widens a harmonic well.


@dataclass
class Exploration:
    system: Problem
    run: Run
    ends: tuple[Chains, Chains]
    route: PopulationEstimate  # The one that gave `ends`.
    direct: PopulationEstimate
    leg: Leg  # Of the direct route.
    heat: float  # The factor that the hot route reached; 1 if there is none.
    hot: PopulationEstimate | None
    fineness: float
    leg_effort: float  # What the direct route took, in the units of `Run.effort`.
    warnings: tuple[str, ...]  # Each makes any result unreliable.
    first: Chains  # Of the first state, before any heat.
    cooled: tuple[Chains, ...] = ()  # The hot route's samples at its stations between the ends.
    wells: tuple[Census | None, Census | None] = (None, None)
    hides_channel: bool = False  # Whether the hot route's samples are known to hold what the direct route lacks.
    bounds: dict[int, Estimate] = field(default_factory=dict)  # By further legs from each end, as `settled` runs.

    @property
    def exact_start(self) -> bool:
        return isinstance(self.system.start, Distribution)

    @property
    def hidden(self) -> float:
        """By how much wells that no chain has found raise ln(Z₁/Z₀)."""
        first, last = (0.0 if wells is None else wells.missed for wells in self.wells)
        return last if last > first else -first

    @property
    def met_wall(self) -> bool:
        return any(chains.met_wall for chains in (*self.ends, self.leg.stops[-1]))

    @property
    def routes_agree(self) -> bool:
        """Whether the direct route found all that the hot one did, at each of the hot one's stations."""
        if self.hot is None:
            return True
        if self.hides_channel:
            return False
        stations = np.searchsorted(self.direct.fractions, self.hot.fractions[1:])
        return all(agree(self.hot.at(index + 1), self.direct.at(station)) for index, station in enumerate(stations))

    @property
    def best_profile(self) -> PopulationEstimate:
        return self.direct if self.hot is None or self.routes_agree else self.hot

    @property
    def inefficiency(self) -> float:
        """The variance of βΔF that annealing would leave after one unit of `Run.effort`."""
        route = self.best_profile
        variance = float((route.stderr[1:] ** 2).mean()) if self.system.wants_profile else route.end.stderr**2
        return math.inf if self.hidden else variance * self.leg_effort * (1 if route is self.direct else 4)

    def in_units(self, fractions: Array, delta_f: Array, stderr: Array) -> Profile:
        at = self.system.route(torch.as_tensor(fractions)).numpy()
        return Profile(at, delta_f / self.system.beta, stderr / self.system.beta)

    def profile(self) -> Profile:
        """A well that was missed matters on the way too, by an amount that is not known."""
        route = self.best_profile
        errors = np.hypot(route.stderr, self.hidden * (route.fractions > 0))
        return self.in_units(route.fractions, route.delta_f, errors)

    def seen(self, energy_size: float = 0.0) -> dict[str, Any]:
        """The fields of `Evidence` that every result which rests on it has. The paths end at about `energy_size` kT."""
        first, last = (float(chains.state["energy"].abs().median()) for chains in self.ends)
        hot = self.hot if self.system.wants_profile else None
        return {
            "beta": self.system.beta,
            "rounding": self.system.rounding(first + max(last, energy_size)),
            "warnings": self.warnings,
            "hidden": self.hidden,
            "heated_profile": hot and self.in_units(hot.fractions, hot.delta_f, hot.stderr),
        }

    def source(self, end: int, stream: str, least: int = 0) -> Chains | ExactDraws:
        """Fresh samples of one end, for ever, from the random stream of that name and from `least` chains or more."""
        if end == 0 and isinstance(self.system.start, Distribution):
            return ExactDraws(self.system, self.system.start, self.run, f"{stream} starts")
        chains = self.ends[end].clone(f"{stream} starts", least)
        for _ in range(2):
            chains.move(adapt=False)
        return chains


@torch.no_grad()
def explore(system: Problem, run: Run, budget: Budget, *, largest: int = 4096) -> Exploration:
    """Anneals from λ₀ to λ₁ twice: directly, and by way of a higher temperature, which crosses barriers.

    For one state, λ leads to it from a Gaussian.
    """
    run.monitor.progress("explore", 0.0)
    check_flat_directions(system, run.device)
    if system.absolute:
        return _explore_state(system, run, budget, largest)
    costly = not system.geometry().euclidean
    compiled = repays(run.seconds and run.seconds / (2 if costly else 8))
    count, fineness = _afford(system, run, budget, largest)
    first = first_chains(system, run, count, budget.part(0.15), compiled)
    _limit_paths(first)
    if not (costly or isinstance(system.start, Distribution)):
        burn_in(first, budget.part(0.08))
    left = budget.left
    unmixed = mix_wells(first, run.budget.part(0.2))
    budget = budget if system.jump is None else budget.of(left)
    run.monitor.progress("explore", 0.15)
    before = run.effort
    leg = anneal_leg(first, (0, 1), (1, 1), budget.part(0.25), fineness, system.profile_fractions[1:].tolist())
    effort = run.effort - before
    direct = PopulationEstimate.along(system.profile_fractions, leg.log_z)
    route, ends = direct, (first, leg.stops[-1].clone())
    run.monitor.progress("explore", 0.4)

    heat, hot = system.max_heat, None
    cooled: list[Chains] = []
    while hot is None and _worth_trying(heat, system, run):
        # Only heat shows a hidden well or a second channel, so it runs however late it is.
        if budget.left is not None:
            budget = budget.of(max(budget.left, (1 if system.geometry().symmetric else 3) * effort))
        try:
            hot, cooled = hot_route(ends, heat, budget.part(0.8), fineness)
        except (UnconfinedError, DeadEndError):
            heat = math.sqrt(heat)
    deeper = hot is not None and (_lies_deeper(cooled[0], ends[0]) or _lies_deeper(cooled[-1], ends[1]))
    # A well that cold chains miss may be too light to show in ΔF, so the hot route is preferred unless it is noisy.
    if hot and (deeper or hot.end.stderr < max(0.15, 2 * direct.end.stderr) or not agree(hot.end, direct.end)):
        route, ends = hot, (cooled[0], cooled[-1])
    for index, chains in enumerate(ends):
        settle(chains, budget.part(0.5 / (2 - index)), rounds=24)
    searched = (system.max_heat > 1 and not isinstance(system.start, Distribution), system.max_heat > 1)
    first_wells, last_wells = (
        census(chains, find_wells(chains, chains.x, run.budget.part(_DESCENTS), _STARTS, other.x)[0])
        if search and chains.geometry.euclidean
        else None
        for chains, other, search in zip(ends, ends[::-1], searched, strict=True)
    )
    warnings = [check(chains) for check in (escape_warning, rounding_warning) for chains in ends]
    warnings += [_failure_warning(system, leg), unmixed]
    run.monitor.progress("explore", 1.0)
    return Exploration(
        system,
        run,
        ends,
        route,
        direct,
        leg,
        heat if hot else 1.0,
        hot,
        fineness,
        effort,
        warnings=tuple(filter(None, warnings))[:1],
        first=first,
        cooled=tuple(cooled[1:-1]),
        wells=(first_wells, last_wells),
        hides_channel=deeper,
    )


def _explore_state(state: Problem, run: Run, budget: Budget, largest: int) -> Exploration:
    """Fits the Gaussian to chains from the start, to chains that have been heated, and to wells found by descent."""
    count, _ = _afford(state, run, budget.part(0.6), largest)
    cold = first_chains(state, run, count, budget.part(0.15), compiled=False)
    _limit_paths(cold)
    burn_in(cold, budget.part(0.08))
    if (warning := escape_warning(cold)) is not None:
        raise UnconfinedError(warning)
    x = find_modes(cold, budget.part(0.4)).samples
    model = Field.fitted(state, 1, x) if Field.suits_state(state, 1, x) else Gaussian.fitted(state, 1, x, tails=0.0)
    exploration = explore(GeometricPath(model.requires_grad_(False)), run, budget, largest=largest)
    last = exploration.ends[1].moved_to(state, state.between[1], exploration.ends[1].x, "chains")
    if (warning := escape_warning(last)) is not None:
        raise UnconfinedError(warning)
    return exploration


def _limit_paths(chains: Chains) -> None:
    """To the leapfrog steps that a timed job can pay for."""
    budget = chains.run.budget
    if budget.seconds is not None and chains.tuning.adapts_length:
        clock = budget.of(None)
        chains.evaluate(chains.x)["energy"].sum().item()
        fewest, most = chains.tuning.leapfrog_steps
        chains.longest = int(min(max(budget.seconds / (_MOVES * 1.5 * max(clock.elapsed, 1e-9)), fewest), most))


def _worth_trying(heat: float, system: Problem, run: Run) -> bool:
    """A mild heat crosses few barriers, so it is no substitute for a failed one where time is short."""
    late = heat < system.max_heat and run.budget.used(0, 1) > 0.25
    return heat > (3.0 if late else 1.2)


def _check_hot(chains: Chains, cold: tuple[Chains, Chains], budget: Budget, rounds: int) -> None:
    settle(chains, budget, rounds)
    heat = 1 / chains.inverse_temperature
    limit = _WIDEST_HEAT * math.sqrt(heat) * torch.maximum(*map(spread, cold)).max()
    # Far wells widen the hot state rightly, so the test is whether it goes on widening, or has no bound.
    if not chains.geometry.drifts and (spread(chains).max() > 4 * limit or escape_warning(chains)):
        raise UnconfinedError(
            f"At {heat:.2g} times the temperature the samples spread without bound, so the partition function may be "
            "infinite. Add a term that confines every coordinate, or lower `max_heat`."
        )


def _lies_deeper(cooled: Chains, cold: Chains) -> bool:
    """Whether some population has cooled into a well far below nearly all of `cold`.

    Few hot chains meet a deep, narrow well, so it makes their ΔF too noisy to disagree with anything.
    """
    low, middle = np.quantile(cold.state["energy"].cpu().numpy(), [0.02, 0.5])
    found, known = ((part.state["energy"] < low - (middle - low) / 2 - 1).double().mean() for part in (cooled, cold))
    return bool(found > 0.5 / GROUPS + 2 * known)


def hot_route(
    cold: tuple[Chains, Chains], heat: float, budget: Budget, fineness: float
) -> tuple[PopulationEstimate, list[Chains]]:
    """Heat, switch to λ₁ and back, and cool at stations on the way back. Wells of either end are then in reach of both.

    A reaction coordinate has stations in between too, since its result is the whole profile.
    """
    inverse_temperature = 1 / heat
    stations = np.linspace(0, 1, 5 if cold[0].system.wants_profile else 2)
    legs = len(stations) + 3

    def leg(chains: Chains, begin: tuple[float, float], end: tuple[float, float], *stops: float) -> Leg:
        nonlocal legs
        legs -= 1
        return anneal_leg(chains, begin, end, budget.part(min(1.3 / (legs + 1), 1)), fineness, stops or (1.0,))

    def check(chains: Chains, end: int) -> Chains:
        _check_hot(chains, cold, budget.part(0.05), rounds=4)
        chains.met_wall |= cold[end].met_wall
        return chains

    hot_first = check(leg(cold[0], (0, 1), (0, inverse_temperature)).stops[-1], 0)
    there = leg(hot_first, (0, inverse_temperature), (1, inverse_temperature))
    hot_last = check(there.stops[-1], 1)
    back = leg(hot_last, (1, inverse_temperature), (0, inverse_temperature), *stations[1:])
    starts = [*back.stops[::-1], hot_last]
    cooled = [leg(chains, (at, inverse_temperature), (at, 1)) for chains, at in zip(starts, stations, strict=True)]
    cooling, samples = np.array([part.log_z[-1] for part in cooled]), [part.stops[-1] for part in cooled]
    if (
        len(stations) == 2 and back.gained > 0 == there.gained
    ):  # The way back has had to count ground that a wall frees.
        return PopulationEstimate(stations, cooling + np.concatenate([np.zeros((1, GROUPS)), there.log_z])), samples
    # A hurried leg loses weight in every population alike, which only the way there and back shows.
    loop = PopulationEstimate.along(stations[[0, -1]], there.log_z + back.log_z[-1]).end
    doubt = 0.0 if there.gained > 0 == back.gained else max(loop.delta_f - 2 * loop.stderr, 0.0) / 2
    log_z = cooling + np.concatenate([back.log_z[::-1], np.zeros((1, GROUPS))])
    return PopulationEstimate(stations, log_z, doubt, max(loop.delta_f, 0.0)), samples


def _afford(system: Problem, run: Run, budget: Budget, largest: int) -> tuple[int, float]:
    """The number of chains and the fineness that fit the budget, from the measured cost of a force."""
    geometry, node = system.geometry(), {"lam": system.between[0].to(run.device, system.dtype)}
    tuning, wider = tuning_for(geometry), 1 if run.device.type == "cpu" else _WIDER_ON_GPU
    count = min(largest, tuning.chains) * wider
    if budget.left is None:
        return count, 1.0

    def seconds_needed(chains: int) -> float:
        x, timings = system.examples[:1].to(run.device).repeat(chains, 1), []
        for _ in range(3):
            clock = budget.of(None)
            geometry.evaluate(x, node)["energy"].sum().item()
            timings.append(clock.elapsed)
        return (min(timings) + 2e-4) * tuning.forces_a_move * _USUAL_MOVES * max(1, system.dim / 8) ** 0.5

    chains = 4 * GROUPS
    needed = least = seconds_needed(chains)
    while chains < count:
        doubled = seconds_needed(2 * chains)
        if doubled > max(budget.left, 1.5 * least):
            break
        chains, needed = 2 * chains, doubled
    return chains, min(max(budget.left / needed, 0.5), 4.0)


def _failure_warning(system: Problem, leg: Leg) -> str | None:
    at, _, failures = max(leg.stages, key=lambda stage: stage[2])
    if failures < 0.02:
        return None
    where = system.route(torch.tensor([at], dtype=torch.float64))[0].tolist()
    return (
        f"Near z = {where}, {failures:.0%} of the projections onto the level set fail, so they may miss a part. "
        "The coordinate's gradient may vanish or jump there. Give more time, or keep `between` away from that value."
    )
