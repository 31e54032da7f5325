"""The classical estimate."""

from neuralfe.annealing.estimator import Annealing
from neuralfe.result import Result
from neuralfe.runtime.run import Device
from neuralfe.runtime.threads import on_free_cores
from neuralfe.systems.problem import Problem
from neuralfe.workflow.opening import need_equilibrium, open_run, showing
from neuralfe.workflow.plan import check_size, explorer
from neuralfe.workflow.run import run_methods


@on_free_cores
def anneal(
    system: Problem,
    *,
    seconds: float | None = None,
    seed: int | None = None,
    device: Device = None,
    evaluations: int | None = None,
    progress: bool | None = None,
) -> Result:
    """ΔF by population annealing in both directions, checked against a route through a higher temperature.

    The error is the scatter between independent populations. A `State` is reached from a Gaussian that is fitted to
    Markov chains in it. `evaluations` and `progress` are as in `free_energy`.
    """
    need_equilibrium(system)
    run = open_run(system, seconds, seed, device, evaluations)
    check_size(system)
    with showing(run, progress):
        return run_methods([Annealing(explorer(system, run, 0.25))], system, run)
