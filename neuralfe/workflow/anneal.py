"""The classical estimate."""

from neuralfe.result import Result
from neuralfe.routes.annealing import Annealing
from neuralfe.routes.base import Job
from neuralfe.routes.choice import solve
from neuralfe.runtime.run import Device
from neuralfe.runtime.threads import on_free_cores
from neuralfe.systems.problem import Problem
from neuralfe.workflow.opening import open_run


class _Alone(Annealing):
    exclusive = True


@on_free_cores
def anneal(
    system: Problem,
    *,
    seconds: float | None = None,
    seed: int | None = None,
    device: Device = None,
    evaluations: int | None = None,
) -> Result:
    """ΔF by population annealing in both directions, checked against a route through a higher temperature.

    The error is the scatter between independent populations. A `State` is reached from a Gaussian that is fitted to
    Markov chains in it. `evaluations` is as in `free_energy`.
    """
    return solve(Job(system, open_run(system, seconds, seed, device, evaluations), exploring=0.25), [_Alone])
