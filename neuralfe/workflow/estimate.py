"""ΔF from a given sampler."""

import math

from neuralfe.control.functional import ControlledPaths
from neuralfe.control.weighted_paths import light_exploration, measure, request_for
from neuralfe.errors import InputError
from neuralfe.estimators.averages import Observable
from neuralfe.result import Result
from neuralfe.runtime.run import Device, Run
from neuralfe.runtime.threads import on_free_cores
from neuralfe.samplers.learned_start import LearnedStart
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.functional import PathFunctional
from neuralfe.workflow.opening import open_run
from neuralfe.workflow.plan import bridge_for
from neuralfe.workflow.report import report
from neuralfe.workflow.run import run_methods


@on_free_cores
def estimate(
    sampler: Sampler,
    *,
    paths: int | None = None,
    seconds: float | None = None,
    weight: str | None = None,
    observable: Observable | None = None,
    seed: int | None = None,
    device: Device = None,
) -> Result:
    """ΔF from fresh paths of a trained sampler, audited against reverse paths and against annealing.

    It runs `paths` paths (100,000 if neither is given), or for `seconds`, whichever ends first. A large state whose
    draws must be annealed gets fewer. `weight` is "exact" or, for a physical sampler, "paper": e^{−βW}·dP/dP̄, whose
    bias is of the order of the step. `observable(x)` returns (paths, ...), and its average in the end state is
    `Result.average`.
    """
    if not isinstance(sampler, Sampler):
        raise InputError(f"estimate() needs a Sampler from train() or load(); it got a {type(sampler).__name__}.")
    run = open_run(sampler.system, seconds, seed, device)
    return estimate_in(run, sampler, paths, weight, observable)


def estimate_in(
    run: Run, sampler: Sampler, paths: int | None, weight: str | None = None, observable: Observable | None = None
) -> Result:
    request = request_for(sampler, run, paths, weight, observable)
    system, sampler = sampler.system, sampler.to(run.device)
    if isinstance(sampler, LearnedStart):
        bridge = bridge_for(system, run, sampler, observable)
        bridge.draws = (request.paths or math.inf) / run.ranks.size
        return run_methods([bridge], system, run)
    if isinstance(system, PathFunctional):
        count = (request.paths or math.inf) / run.ranks.size
        return run_methods([ControlledPaths(system, run, observable, sampler, count)], system, run)
    evidence = measure(sampler, light_exploration(system, run), run.budget.part(0.97), request)
    return system.describe(report(evidence, system, run))
