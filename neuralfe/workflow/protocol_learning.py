"""A learned protocol."""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from neuralfe.control.preparation import design, prepare, stable_steps
from neuralfe.control.protocols import UPDATES, train_protocol
from neuralfe.control.weighted_paths import light_exploration
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.errors import InputError, one_of, whole
from neuralfe.runtime.run import Device
from neuralfe.runtime.threads import on_free_cores
from neuralfe.samplers.axis_control import AxisControl
from neuralfe.samplers.kinds.physical import usual_start_map
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems import fields
from neuralfe.systems.alchemical import System
from neuralfe.workflow.opening import need_two_states, open_run


@on_free_cores
def learn_protocol(
    system: System,
    *,
    objective: str = "work",
    bounds: Any = None,
    steps: int | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    device: Device = None,
) -> Sampler:
    """A sampler for `estimate` that follows a learned λ(t), with the system's ends and duration. It may jump at both.

    `objective` is "work", the least mean work with no control, or "variance", the least variance of the log-weights,
    with a control and a start map learned alongside. λ stays within `bounds`, (low, high), or else within the range of
    the system's own protocol. `sampler.system` is the system with the new protocol, and `sampler.system.protocol(t)`
    is λ.
    """
    need_two_states(system)
    run = open_run(system, seconds, seed, device)
    one_of("objective", objective, UPDATES)
    if not isinstance(system, System):
        raise InputError("learn_protocol() varies the λ of a System. It does not apply to a reaction coordinate.")
    steps = None if steps is None else whole("steps", steps, 8)
    limits = _limits(system, bounds)
    x = fields.probe_points(system, system.end(0, system.examples))
    lams = system.route(torch.linspace(0.1, 0.9, len(x), dtype=torch.float64)).to(x)
    fields.check_derivative(partial(system.potential, x), lams, fields.lam_scale(system), "energy(x, lam)", "lam")
    system = copy.copy(system)
    exploration = light_exploration(system, run)
    if objective == "variance":
        sampler = prepare(design("physical", exploration, usual_start_map(system), steps), exploration)
    elif exploration.met_wall:
        raise InputError("Paths die at this system's walls, so their mean work has no gradient. Soften the walls.")
    else:
        sampler = Sampler(physical_kernel(system, steps or stable_steps(exploration, 128, 1024))).to(run.device)
    system.protocol = train_protocol(sampler, exploration, run.budget.part(0.98), objective, limits)
    if isinstance(sampler.control, AxisControl):
        sampler.control.follow_protocol()
    sampler.progress["seed"] = run.seed
    return sampler


def _limits(system: System, bounds: Any) -> Tensor:
    own = system.schedule(torch.linspace(0, system.duration, 65, dtype=torch.float64))
    if bounds is None:
        return torch.stack(own.aminmax(dim=0))
    try:
        low, high = (torch.as_tensor(end, dtype=torch.float64).expand(own.shape[1:]) for end in bounds)
    except (TypeError, ValueError, RuntimeError):
        low = high = torch.tensor(torch.nan)
    if not ((high - low).isfinite() & (low <= system.between) & (system.between <= high)).all():
        raise InputError(
            f"bounds is {bounds!r}; give finite (low, high), each a number or of λ's shape, with both ends of "
            "`between` inside."
        )
    return torch.stack([low, high])
