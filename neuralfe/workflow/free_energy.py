"""The main job."""

import dataclasses

from neuralfe.control.measurement import check_observable
from neuralfe.errors import positive
from neuralfe.estimators.averages import Observable
from neuralfe.result import Result
from neuralfe.runtime.run import Device, Run
from neuralfe.runtime.threads import on_free_cores
from neuralfe.systems.problem import Problem
from neuralfe.workflow.opening import open_run, showing
from neuralfe.workflow.plan import plan
from neuralfe.workflow.run import run_methods

_TOWARDS_A_TARGET = 0.4  # The part of a budget that the methods are sized for, since a target may be met early.


@on_free_cores
def free_energy(
    system: Problem,
    *,
    seconds: float | None = None,
    target_stderr: float | None = None,
    observable: Observable | None = None,
    seed: int | None = None,
    device: Device = None,
    evaluations: int | None = None,
    progress: bool | None = None,
) -> Result:
    """ΔF between a system's two ends, or the F of a `State`, with an error bar and a verdict. It needs no tuning.

    `seconds` is the wall time of the whole call; without it the counts are fixed, and a `seed` repeats its result.
    `evaluations` limits the configurations that the energy is called on, all told. With `target_stderr`, in the
    energy's units, it runs until the error is that small, or until either budget is spent. `observable(x)` returns
    (paths, ...), and its average in the end state is `Result.average`. Unless `progress` says otherwise, a long call
    shows bars in a terminal or a notebook.
    """
    run = open_run(system, seconds, seed, device, evaluations)
    with showing(run, progress):
        return free_energy_in(run, system, target_stderr, observable)


def free_energy_in(
    run: Run, system: Problem, target_stderr: float | None = None, observable: Observable | None = None
) -> Result:
    target = None if target_stderr is None else positive("target_stderr", target_stderr) * system.beta
    observable = system.observed(observable) if callable(observable) else observable
    check_observable(observable, system)
    share = 1.0 if target is None or run.budget.seconds is None else _TOWARDS_A_TARGET
    result = run_methods(plan(system, run, observable, share), system, run, target, share)
    if target_stderr is None or result.stderr <= target_stderr:
        return result
    shortfall = (
        f"The error is {result.stderr:.2g}, above the target of {target_stderr:.2g}. Reaching it would take about "
        f"{min((result.stderr / target_stderr) ** 2, 1e30):.2g} times as long, and float64 if rounding is the limit."
    )
    return dataclasses.replace(result, warnings=(*result.warnings, shortfall))
