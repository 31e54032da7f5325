"""The objectives of a control, for a training loop of your own. `train` minimises the same ones.

Each simulates `paths` fresh paths, and returns a scalar whose gradient is for the parameters of `control` and `start`.
The other arguments are those of `simulate`. No gradient passes through a path, so no second derivative is needed.
"""

from typing import Any

from torch import Tensor

from neuralfe.control.pool import FEWEST, simulated
from neuralfe.errors import InputError, whole
from neuralfe.samplers.given import Control
from neuralfe.systems.problem import Problem
from neuralfe.workflow.simulate import source_for

__all__ = ["cross_entropy", "log_variance", "phi"]


def cross_entropy(
    system: Problem,
    control: Control,
    *,
    paths: int,
    steps: int | None = None,
    start: Any = None,
    seed: int | None = None,
) -> Tensor:
    """KL(P* ‖ P̄), from the optimal paths to the controlled ones. Half of the paths run in reverse, and sample P*."""
    return _loss("cross-entropy", system, control, paths, steps, start, seed)


def phi(
    system: Problem,
    control: Control,
    *,
    paths: int,
    steps: int | None = None,
    start: Any = None,
    seed: int | None = None,
) -> Tensor:
    """Φ = −E[ln w]/β = ΔF + KL(P̄ ‖ P*)/β, in the energy's units, on paths of the present control."""
    return _loss("phi", system, control, paths, steps, start, seed) / system.beta


def log_variance(
    system: Problem,
    control: Control,
    *,
    paths: int,
    steps: int | None = None,
    start: Any = None,
    seed: int | None = None,
) -> Tensor:
    """Var[ln w] over forward and reverse paths. Beyond 3 from the centre, a square goes on as a line (Huber's loss).

    Paths that weigh far less than nine in ten of the others, as diverging ones do, are left out.
    """
    return _loss("log-variance", system, control, paths, steps, start, seed)


def _loss(
    objective: str, system: Problem, control: Control, paths: int, steps: int | None, start: Any, seed: int | None
) -> Tensor:
    if control is None:
        raise InputError(
            "control is None, so there is nothing to learn. Give a module that is called as control(x, t)."
        )
    source = source_for(system, control, steps, start, seed)
    pool = simulated(source, whole("paths", paths, 2 * FEWEST), objective)
    if pool is None:
        raise InputError(
            f"Fewer than {FEWEST} of the {paths} paths have a finite weight, so there is no gradient. If the event is "
            "rare, begin with a control from train(), which heats the paths at first. If they overflow, use more steps."
        )
    return pool.loss(objective, pool.girsanov(source.sampler))
