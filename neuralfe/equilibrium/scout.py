"""Samples of both ends, and a first ΔF, by methods that owe nothing to a network."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch.distributions import Distribution

from neuralfe.dynamics.kernel import rows
from neuralfe.dynamics.level_set import space_of
from neuralfe.equilibrium.annealing import DeadEndError, Leg, anneal_leg
from neuralfe.equilibrium.confinement import (
    UnconfinedError,
    check_flat_directions,
    escape_warning,
    rounding_warning,
    settle,
    spread,
)
from neuralfe.equilibrium.first_state import ExactDraws, first_walkers, mix_wells
from neuralfe.equilibrium.walkers import GROUPS, Walkers
from neuralfe.estimators.populations import Route, agree
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.compiler import repays
from neuralfe.runtime.run import Run
from neuralfe.systems.coordinate import CoordinateSystem
from neuralfe.systems.problem import Problem

_USUAL_MOVES = 300  # About what a scout takes at fineness 1.
_WIDEST_HEAT = 8.0  # Heat may widen a state by this factor more than it widens a harmonic well.


@dataclass(frozen=True)
class Survey:
    system: Problem
    run: Run
    ends: tuple[Walkers, Walkers]
    route: Route  # The one that gave `ends`.
    direct: Route
    leg: Leg  # Of the direct route.
    heat: float  # The factor that the hot route reached; 1 if there is none.
    hot: Route | None
    fineness: float
    leg_effort: float  # What the direct route took, in the units of `Run.effort`.
    warnings: tuple[str, ...]  # Each makes any result unreliable.
    cooled: tuple[Walkers, ...] = ()  # The hot route's samples at its stations between the ends.
    hides_channel: bool = False  # Whether the hot route's samples are known to hold what the direct route lacks.

    @property
    def exact_start(self) -> bool:
        return isinstance(self.system.start, Distribution)

    @property
    def met_wall(self) -> bool:
        return any(walkers.met_wall for walkers in (*self.ends, self.leg.stops[-1]))

    @property
    def routes_agree(self) -> bool:
        """Whether the direct route found all that the hot one did, at each of the hot one's stations."""
        if self.hot is None:
            return True
        if self.hides_channel:
            return False
        stations = np.searchsorted(self.direct.shares, self.hot.shares[1:])
        return all(agree(self.hot.at(index + 1), self.direct.at(station)) for index, station in enumerate(stations))

    @property
    def best_profile(self) -> Route:
        return self.direct if self.hot is None or self.routes_agree else self.hot

    def source(self, end: int, stream: str, least: int = 0) -> Walkers | ExactDraws:
        """Fresh samples of one end, for ever, from the random stream of that name and from `least` walkers or more."""
        if end == 0 and isinstance(self.system.start, Distribution):
            return ExactDraws(self.system, self.system.start, self.run, f"{stream} starts")
        walkers = self.ends[end].clone(f"{stream} starts")
        walkers.state = rows(walkers.state, torch.arange(len(walkers)).repeat(max(least // len(walkers), 1)))
        for _ in range(2):
            walkers.move(adapt=False)
        return walkers


@torch.no_grad()
def scout(system: Problem, run: Run, budget: Budget, *, largest: int = 4096) -> Survey:
    """Anneals from λ₀ to λ₁ twice: directly, and by way of a higher temperature, which crosses barriers."""
    run.monitor.progress("scout", 0.0)
    check_flat_directions(system, run.device)
    costly = system.particles.unconfined or isinstance(system, CoordinateSystem)
    compiled = repays(run.budget.seconds and run.budget.seconds / (2 if costly else 8))
    count, fineness = _afford(system, run, budget, largest)
    first = first_walkers(system, run, count, budget.part(0.15), compiled)
    left = budget.left
    unmixed = mix_wells(first, run.budget.part(0.2))
    budget = budget if system.jump is None else Budget(left)
    run.monitor.progress("scout", 0.15)
    before = run.effort
    leg = anneal_leg(first, (0, 1), (1, 1), budget.part(0.25), fineness, system.profile_shares[1:].tolist())
    effort = run.effort - before
    direct = Route.along(system.profile_shares, leg.log_z)
    route, ends = direct, (first, leg.stops[-1].clone())
    run.monitor.progress("scout", 0.4)

    heat, hot = system.max_heat, None
    cooled: list[Walkers] = []
    while heat > 1.2 and hot is None:
        # Only heat shows a hidden well or a second channel, so it runs however late it is.
        if budget.left is not None:
            budget = Budget(max(budget.left, (1 if system.particles.unconfined else 3) * effort))
        try:
            hot, cooled = hot_route(ends, heat, budget.part(0.9), fineness)
        except (UnconfinedError, DeadEndError):
            heat = math.sqrt(heat)
    deeper = hot is not None and (_lies_deeper(cooled[0], ends[0]) or _lies_deeper(cooled[-1], ends[1]))
    # A well that cold walkers miss may be too light to show in ΔF, so the hot route is preferred unless it is noisy.
    if hot and (deeper or hot.end.stderr < max(0.15, 2 * direct.end.stderr) or not agree(hot.end, direct.end)):
        route, ends = hot, (cooled[0], cooled[-1])
    for index, walkers in enumerate(ends):
        settle(walkers, budget.part(1 / (2 - index)), rounds=24)
    warnings = [check(walkers) for check in (escape_warning, rounding_warning) for walkers in ends]
    warnings += [_failure_warning(system, leg), unmixed]
    run.monitor.progress("scout", 1.0)
    found = tuple(filter(None, warnings))[:1]
    heat, between = heat if hot else 1.0, tuple(cooled[1:-1])
    return Survey(system, run, ends, route, direct, leg, heat, hot, fineness, effort, found, between, deeper)


def _lies_deeper(cooled: Walkers, cold: Walkers) -> bool:
    """Whether some population has cooled into a well far below nearly all of `cold`.

    Few hot walkers meet a deep, narrow well, so it makes their ΔF too noisy to disagree with anything.
    """
    low, middle = np.quantile(cold.state["energy"].cpu().numpy(), [0.02, 0.5])
    found, known = ((part.state["energy"] < low - (middle - low) / 2 - 1).double().mean() for part in (cooled, cold))
    return bool(found > 0.5 / GROUPS + 2 * known)


def hot_route(
    cold: tuple[Walkers, Walkers], heat: float, budget: Budget, fineness: float
) -> tuple[Route, list[Walkers]]:
    """Heat, switch to λ₁ and back, and cool at stations on the way back. Wells of either end are then in reach of both.

    A reaction coordinate has stations in between too, since its result is the whole profile.
    """
    coldness = 1 / heat
    stations = np.linspace(0, 1, 5 if cold[0].system.wants_profile else 2)
    legs = len(stations) + 3

    def leg(walkers: Walkers, begin: tuple[float, float], end: tuple[float, float], *stops: float) -> Leg:
        nonlocal legs
        legs -= 1
        return anneal_leg(walkers, begin, end, budget.part(min(1.3 / (legs + 1), 1)), fineness, stops or (1.0,))

    def check(walkers: Walkers, end: int) -> Walkers:
        settle(walkers, budget.part(0.05), rounds=4)
        limit = _WIDEST_HEAT * math.sqrt(heat) * torch.maximum(*map(spread, cold)).max()
        # Far wells widen the hot state rightly, so the test is whether it goes on widening, or has no bound.
        if not walkers.drifting and (spread(walkers).max() > 4 * limit or escape_warning(walkers)):
            raise UnconfinedError(
                f"At {heat:.2g} times the temperature the samples spread without bound, so the partition function may "
                "be infinite. Add a term that confines every coordinate, or lower `max_heat`."
            )
        walkers.met_wall |= cold[end].met_wall
        return walkers

    hot_first = check(leg(cold[0], (0, 1), (0, coldness)).stops[-1], 0)
    there = leg(hot_first, (0, coldness), (1, coldness))
    hot_last = check(there.stops[-1], 1)
    back = leg(hot_last, (1, coldness), (0, coldness), *stations[1:])
    starts = [*back.stops[::-1], hot_last]
    cooled = [leg(walkers, (at, coldness), (at, 1)) for walkers, at in zip(starts, stations, strict=True)]
    log_z = np.concatenate([back.log_z[::-1], np.zeros((1, GROUPS))]) + [part.log_z[-1] for part in cooled]
    # A hurried leg loses weight in every population alike, which only the way there and back shows.
    loop = Route.along(stations[[0, -1]], there.log_z + back.log_z[-1]).end
    return Route(stations, log_z, max(loop.delta_f - 2 * loop.stderr, 0.0) / 2), [part.stops[-1] for part in cooled]


def _afford(system: Problem, run: Run, budget: Budget, largest: int) -> tuple[int, float]:
    """The number of walkers and the fineness that fit the budget, from the measured cost of a force."""
    costly = system.particles.unconfined or isinstance(system, CoordinateSystem)
    count = min(largest, 512 if system.particles.unconfined else 1024 if costly or system.dim > 128 else 4096)
    if budget.left is None:
        return count, 1.0
    space, node = space_of(system), {"lam": system.between[0].to(run.device, system.dtype)}
    forces_a_move = (24 if system.particles.unconfined else 8) * (3 if isinstance(system, CoordinateSystem) else 1)

    def seconds_needed(walkers: int) -> float:
        x, timings = system.examples[:1].to(run.device).repeat(walkers, 1), []
        for _ in range(3):
            clock = Budget(None)
            space.evaluate(x, node)["energy"].sum().item()
            timings.append(clock.elapsed)
        return (min(timings) + 2e-4) * forces_a_move * _USUAL_MOVES * max(1, system.dim / 8) ** 0.5

    walkers = 4 * GROUPS
    needed = least = seconds_needed(walkers)
    while walkers < count:
        doubled = seconds_needed(2 * walkers)
        if doubled > max(budget.left, 1.5 * least):
            break
        walkers, needed = 2 * walkers, doubled
    return walkers, min(max(budget.left / needed, 0.5), 4.0)


def _failure_warning(system: Problem, leg: Leg) -> str | None:
    if leg.failures < 0.02:
        return None
    where = system.route(torch.tensor([leg.failures_at], dtype=torch.float64))[0].tolist()
    return (
        f"Near z = {where}, {leg.failures:.0%} of the projections onto the level set fail, so they may miss a part. "
        "The coordinate's gradient may vanish or jump there. Give more time, or keep `between` away from that value."
    )
