"""Which methods suit a problem. Nothing else asks what kind of problem it is."""

import math
from collections.abc import Callable
from functools import cache

import torch

from neuralfe.annealing.estimator import Annealing
from neuralfe.bridge.estimator import Bridge
from neuralfe.control.estimator import Flow, GuidedPaths
from neuralfe.control.functional import ControlledPaths
from neuralfe.diagnostics.evidence import Estimator
from neuralfe.errors import InputError
from neuralfe.estimators.averages import Observable
from neuralfe.mcmc.exploration import Exploration, explore
from neuralfe.models.charts import has_chart
from neuralfe.runtime.budget import Budget, Cost
from neuralfe.runtime.run import Run
from neuralfe.samplers.equivariant import pair_species
from neuralfe.samplers.learned_start import LearnedStart
from neuralfe.systems.functional import PathFunctional
from neuralfe.systems.problem import Problem
from neuralfe.windows.estimator import Windows
from neuralfe.windows.ladder import cell_of, is_particles, own_cell
from neuralfe.windows.surrogate.estimator import Surrogate
from neuralfe.windows.surrogate.fluid import fluid_of, starts_disordered

USUAL = {"cheap": 1_000_000, "solid": 50_000, "slow": 10_000}  # Evaluations, where nothing limits them.
_SLOW = 1e-3  # Seconds for one more configuration in a batch.
_FEW, _BATCH = 1e6, 256  # Evaluations that must each be made to count; and those of a timed call.
_OWN_SECONDS = 1e-7  # What the library itself spends on one coordinate of one evaluation.
_EXPLORING, _LEARNING_PATHS = 2e5, 1e7  # The fewest evaluations that pay for either.
_FOR_A_COORDINATE = 250  # The fewest that pay for chains and a model.
_LARGEST, _LARGEST_HARMONIC = 100_000, 1024  # Coordinates: of any state, and of one that gets a dense Hessian.
_FEW_PARTICLES = 8  # A fluid of more is left to the sampler with pair fields.
_LONGEST_EXPLORATION = 30.0  # Seconds, for a system that is not large.


def plan(system: Problem, run: Run, observable: Observable | None = None, share: float = 1.0) -> list[Estimator]:
    """The methods to try, in order. Each may decline, and one that fails its checks gives way to the next.

    They are sized for a `share` of the budget.
    """
    if isinstance(system, PathFunctional):
        return [ControlledPaths(system, run, observable)]
    check_size(system)
    geometry, crystal = system.geometry(), own_cell(system) is not None
    cost = cost_of(system, run, USUAL["slow" if crystal else "cheap"], share)
    evaluations = cost.evaluations
    if system.material is not None:
        return [Surrogate(system, system.material, run, evaluations, observable, required=True)]
    if crystal:
        return [Windows(system, run, evaluations, observable, required=True)]
    if (system.tempered is not None or not system.has_forces) and has_chart(system):
        return [Bridge(system, run, cost, observable)]

    methods: list[Estimator] = []
    few, periodic = run.costly and evaluations < _FOR_A_COORDINATE * system.dim, cell_of(system) is not None
    rigid = geometry.constrained or "rotation" in system.particles.symmetries or system.wants_profile
    maybe_solid = periodic and (system.absolute or run.costly)
    fluids = _as_fluid(system, run, evaluations, observable) if periodic and not rigid else []
    if fluids and starts_disordered(fluids[0].material):
        methods.append(fluids.pop())
    if is_particles(system) and not rigid and (few or maybe_solid):
        planned = evaluations if run.budget.seconds is not None else min(evaluations, USUAL["solid"])
        required = run.costly and system.absolute
        methods.append(Windows(system, run, planned, observable, required))
        if required:  # A solid that has melted is told so, and gets no more of the costly evaluations.
            return methods
        methods += fluids
    elif few and geometry.euclidean and 32 < system.dim <= _LARGEST_HARMONIC:
        return [Windows(system, run, evaluations, observable, required=True)]

    explored, explores = explorer(system, run), _explores(system, cost)
    learns_paths = explores and run.allowed >= _LEARNING_PATHS
    modelled = has_chart(system) and not system.wants_profile
    fluid = modelled and system.model is None and system.shape[:1] > (_FEW_PARTICLES,) and not run.costly
    fluid = fluid and pair_species(system) is not None
    if learns_paths and geometry.euclidean:
        methods.append(Flow(explored, observable))
    # A system's own way from one end to the other, or a fluid's many like particles, may suit annealing better.
    anneals = fluid or explores or not modelled
    if modelled and not (fluid and not system.absolute):
        methods.append(Bridge(system, run, cost, observable, explored if explores else None, optional=anneals))
    if anneals:
        methods += [GuidedPaths(explored, observable)] if learns_paths and not geometry.euclidean else []
        methods.append(Annealing(explored, observable))
    return methods


def check_size(system: Problem) -> None:
    if system.dim > _LARGEST:
        raise InputError(
            f"The system has {system.dim:,} coordinates, and the most is {_LARGEST:,}. Take a smaller one, and "
            "extrapolate in its size."
        )


def _as_fluid(system: Problem, run: Run, evaluations: float, observable: Observable | None) -> list[Surrogate]:
    fluid = fluid_of(system, run)
    planned = evaluations if run.budget.seconds is not None else min(evaluations, USUAL["slow"])
    return [] if fluid is None else [Surrogate(system, fluid, run, planned, observable, required=False)]


def bridge_for(system: Problem, run: Run, sampler: LearnedStart | None, observable: Observable | None = None) -> Bridge:
    """The bridge that `free_energy` would make, for a caller that has, or wants, its models."""
    cost = cost_of(system, run, USUAL["cheap"])
    return Bridge(system, run, cost, observable, explorer(system, run) if _explores(system, cost) else None, sampler)


def _explores(system: Problem, cost: Cost) -> bool:
    return cost.evaluations >= _EXPLORING and system.has_forces and not system.absolute and system.model is None


def explorer(system: Problem, run: Run, fraction: float = 0.2) -> Callable[[], Exploration]:
    """Explores in a `fraction` of what is left when it is first called, so that only methods that need it pay."""

    @cache
    def explored() -> Exploration:
        left = run.budget.left
        most = _LONGEST_EXPLORATION / left if left is not None and system.dim <= 16 else 1.0
        return explore(system, run, run.budget.part(min(fraction, most)))

    return explored


@torch.no_grad()
def cost_of(system: Problem, run: Run, usual: float, share: float = 1.0) -> Cost:
    """Within a `share` of the budget, or `usual` evaluations if there is none. It also sets `run.costly`.

    Without `seconds` the clock decides only whether the energy is slow, so that a seed repeats its result.
    """
    most, batch, marginal = run.evaluations_left, 1, 0.0
    slow = max(_SLOW, _OWN_SECONDS * system.dim)
    if run.seconds is not None or most == math.inf:
        each, marginal = _seconds_an_evaluation(system, run)
        if run.seconds is None:
            most = USUAL["slow"] if marginal > slow else usual
        else:
            left = max(run.seconds - run.stopwatch.elapsed, 0.0)
            timed = left / (each + _OWN_SECONDS * system.dim)
            if timed < most:
                overhead = _BATCH * (each / max(marginal, 1e-9) - 1)  # Of a call, in evaluations.
                most, batch = timed, int(min(overhead, 2 * _BATCH, timed / 400))
    costly = run.allowed < _FEW or marginal > slow
    cost, run.costly = run.ranks.agree((Cost(share * most, max(batch, 1)), costly))
    return cost


def _seconds_an_evaluation(system: Problem, run: Run) -> tuple[float, float]:
    """With any force, in the largest batch that is quick; and what one more costs, less the overhead of a call."""
    start, geometry = system.examples[:1].to(run.device), system.geometry()
    step, timings = 1e-2 * min(float(system.probe_widths.min()), 1.0), dict[int, float]()
    spare = (run.seconds or math.inf) / 100
    for count in (2, 16, _BATCH):
        # Distinct rows, since a calculator remembers its last configuration. A first call is often slow.
        x = start + step * torch.linspace(0, 1, count).to(start)[:, None]
        too_slow = count > 16 and (system.dim > 8192 or (timings[16] - timings[2]) * count / 14 > min(0.1, spare))
        if too_slow or 8 * count > run.evaluations_left:
            break
        for _ in range(3):
            clock = Budget(None)
            geometry.as_chains_need(x, {"lam": system.end(0, x)})["energy"].sum().item()
            timings[count] = min(timings.get(count, math.inf), clock.elapsed)
            if clock.elapsed > min(0.5, 10 * spare):
                break
    largest = max(timings, default=0)
    if largest <= 2:
        return 0.0, 0.0
    each, marginal = timings[largest] / largest, (timings[largest] - timings[2]) / (largest - 2)
    if largest < _BATCH and marginal > _SLOW:  # Two small batches may understate the cost of a slow energy.
        marginal = max(marginal, each)
    return each, max(marginal, 0.0)
