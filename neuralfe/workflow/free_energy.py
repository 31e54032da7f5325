"""The main job: exploration, train, estimate, audit; and anneal wherever that does better."""

import dataclasses
import math

from neuralfe.errors import positive
from neuralfe.estimators.populations import agree
from neuralfe.result import Estimate, Result
from neuralfe.routes.channels import HIDDEN
from neuralfe.routes.measurement import Observable, Request
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Device, Run
from neuralfe.samplers.equivariant import pair_species
from neuralfe.smc.exploration import Exploration
from neuralfe.systems.problem import Problem
from neuralfe.training.stages import best_transport
from neuralfe.training.trial import Trial
from neuralfe.workflow.anneal import anneal_from
from neuralfe.workflow.estimate import USUAL_PATHS, check_observable, measure
from neuralfe.workflow.opening import open_run
from neuralfe.workflow.train import full_exploration

_EXPLORING, _TRAINING = 0.2, 0.68  # Shares of the time that is left.
_TRAINING_PAIRS = 0.25  # Pair fields have few parameters, and gain little from more.
_LEGS_TO_LEARN = 6.0  # Learning is not tried in less time than this many of the exploration's legs took.
_LARGEST = 200.0  # A sampler whose weights have a larger variance is not used.
_PARTICLE_PATHS = 20_000  # Where there is no clock. Each takes a hundred or more evaluations of a costly energy.
_MOST_PATHS = 10**9  # Towards a target, where there is no clock.


def free_energy(
    system: Problem,
    *,
    seconds: float | None = None,
    target_stderr: float | None = None,
    observable: Observable | None = None,
    seed: int | None = None,
    device: Device = None,
) -> Result:
    """ΔF between the system's two ends, with an error bar and a verdict. It needs no tuning.

    `seconds` is the wall time of the whole call; without it the counts are fixed, and a `seed` repeats its result. With
    `target_stderr`, in the energy's units, it runs until the error is that small, or until `seconds` have passed.
    `observable(x)` returns (paths, ...), and its average in the end state is `Result.average`.
    """
    return free_energy_in(open_run(system, seconds, seed, device), system, target_stderr, observable)


def free_energy_in(
    run: Run, system: Problem, target_stderr: float | None = None, observable: Observable | None = None
) -> Result:
    target = None if target_stderr is None else positive("target_stderr", target_stderr) * system.beta
    check_observable(observable, system)
    exploration = full_exploration(system, run, _EXPLORING)
    result = _learn_or_anneal(exploration, target, observable)
    if target_stderr is not None and not result.stderr <= target_stderr:
        factor = min((result.stderr / target_stderr) ** 2, 1e30)
        shortfall = (
            f"The error is {result.stderr:.2g}, above the target of {target_stderr:.2g}. Reaching it would take about "
            f"{factor:.2g} times as long, and float64 if rounding is the limit."
        )
        result = dataclasses.replace(result, warnings=(*result.warnings, shortfall))
    return result


def _learn_or_anneal(exploration: Exploration, target: float | None, observable: Observable | None) -> Result:
    run = exploration.run

    def by_annealing(reason: str) -> Result:
        result = anneal_from(exploration, run.budget.part(0.97), target, observable)
        return dataclasses.replace(result, method=f"{result.method} ({reason})")

    if run.ranks.agree(
        run.budget.left is not None and run.budget.left < max(_LEGS_TO_LEARN * exploration.leg_effort, 1.0)
    ):
        return by_annealing("too little time to learn")
    sampler, trial = best_transport(exploration, _training_budget(exploration, target), "log-variance")
    if run.ranks.agree(not _pays(trial, exploration)):
        return by_annealing("the learned sampler was no better")
    usual = USUAL_PATHS if pair_species(exploration.system) is None else _PARTICLE_PATHS
    paths = None if run.budget.seconds is not None else usual if target is None else _MOST_PATHS
    # Unless its trial left no doubt, part of the time is held back in case the sampler fails its audit.
    fraction = 0.97 if trial.variance < 1 else 0.6 if pair_species(exploration.system) is None else 0.85
    learned = measure(sampler, exploration, run.budget.part(fraction), Request(paths, target, observable=observable))
    if run.ranks.agree(learned.reliable or bool(exploration.warnings)):
        return learned
    exploration = dataclasses.replace(
        exploration, hides_channel=exploration.hides_channel or learned.diagnostics.get(HIDDEN, False)
    )
    return _after_failure(by_annealing("the learned sampler failed its audit"), learned)


def _training_budget(exploration: Exploration, target: float | None) -> Budget:
    """With a target, training takes no longer than annealing alone would need to reach it."""
    budget = exploration.run.budget.part(_TRAINING if pair_species(exploration.system) is None else _TRAINING_PAIRS)
    if target is None or budget.seconds is None:
        return budget
    annealing = exploration.leg_effort * (exploration.direct.end.stderr / target) ** 2
    return Budget(
        exploration.run.ranks.agree(min(budget.seconds, max(annealing, _LEGS_TO_LEARN * exploration.leg_effort)))
    )


def _pays(trial: Trial, exploration: Exploration) -> bool:
    route = exploration.best_profile
    variance = float((route.stderr[1:] ** 2).mean()) if exploration.system.wants_profile else route.end.stderr**2
    annealing = variance * exploration.leg_effort * (1 if route is exploration.direct else 4)
    return trial.variance < 0.1 or (trial.variance < _LARGEST and trial.inefficiency < annealing)


def _after_failure(annealed: Result, learned: Result) -> Result:
    """Missed paths raise an estimate, so a failed sampler's lower one may have found what annealing did not."""
    other = Estimate(learned.delta_f, learned.stderr)
    if not annealed.reliable and learned.stderr < annealed.stderr:
        low, high = zip(learned.interval, annealed.interval, strict=True)
        checks = learned.cross_checks | {"annealing": Estimate(annealed.delta_f, annealed.stderr)}
        spent = annealed.energy_evaluations
        return dataclasses.replace(
            learned, interval=(min(low), max(high)), cross_checks=checks, energy_evaluations=spent
        )
    result = dataclasses.replace(
        annealed,
        cross_checks=annealed.cross_checks | {"the learned sampler": other},
        diagnostics=annealed.diagnostics | {"failed_audit": learned.warnings[0]},
    )
    if not (other.delta_f < result.delta_f and math.isfinite(other.stderr)):
        return result
    if agree(other, Estimate(result.delta_f, result.stderr)):
        return result
    warning = (
        f"The learned sampler, though it failed its own audit, gives a lower ΔF of {other}. Its paths may reach a "
        "region that annealing misses. Give more time."
    )
    interval = (min(result.interval[0], learned.interval[0]), result.interval[1])
    return dataclasses.replace(result, reliable=False, interval=interval, warnings=(*result.warnings, warning))
