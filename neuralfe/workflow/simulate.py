"""Single paths, for a user's own analysis or training loop."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from neuralfe.control.paths import PathSource
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.errors import whole
from neuralfe.mcmc.ends import KeptEnds
from neuralfe.samplers.given import Control, as_control, as_start_map, device_of
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.problem import Problem
from neuralfe.workflow.opening import need_two_states, open_run, steps_for


@dataclass(frozen=True, eq=False)
class Paths:
    """The times `t`, (steps + 1,), and the positions `x`, (steps + 1, paths, *shape). The rest is (paths,), in float64.

    `work` is in the energy's units. `log_ratio` is Girsanov's ln dP/dP̄, of the uncontrolled law over the simulated one,
    the start's ratio included. `log_weight` is exact at any step size: its exponential has the mean e^{−βΔF}. As the
    steps shrink, it tends to `log_ratio` − β·`work`.

    For a `PathFunctional`, `work` is the cost over β and the mean is Z. A path that has stopped stays where it is.
    """

    t: Tensor
    x: Tensor
    work: Tensor
    log_ratio: Tensor
    log_weight: Tensor


def simulate(
    system: Problem,
    control: Control | None = None,
    *,
    paths: int,
    steps: int | None = None,
    start: Any = None,
    seed: int | None = None,
) -> Paths:
    """Paths of the system's physical process, with the force `control(x, t)` added. Nothing is audited.

    They begin at `start(z)`, with z from the first state. `start` is invertible: a torch `Transform`, a sampler's
    `start_map`, or a function that returns x, or x and ln|det ∇x|. All results are differentiable in the parameters of
    both. Only a `PathFunctional` needs no `steps`.

    Unless the system's own start is a distribution, z comes from Markov chains, which the first call spends some
    seconds on. Where paths can hit a wall, the mean weight lacks a factor that `estimate` supplies.
    """
    source, kept = source_for(system, control, steps, start, seed), list[Tensor]()
    found = source.draw(whole("paths", paths, 1), observers=[lambda _, state: kept.append(state["x"])])
    x = system.unflatten(torch.cat(kept)).unflatten(0, (len(kept), -1))
    assert found.work is not None
    log_ratio = torch.zeros_like(found.work) if found.girsanov is None else found.girsanov
    return Paths(source.sampler.kernel.times, x, found.work, log_ratio, found.log_weight)


def source_for(system: Problem, control: Control | None, steps: int | None, start: Any, seed: int | None) -> PathSource:
    """On the device of the control's parameters, or else of the system's start."""
    need_two_states(system, or_paths=True)
    run = open_run(system, None, seed, device_of(control, system) if isinstance(system, Problem) else None)
    steps = steps_for(system, steps)
    if control is not None:
        system.schedule(torch.zeros(1, dtype=torch.float64))  # Refuses a protocol that gives each path its own λ.
    kernel = physical_kernel(system, steps, None if control is None else as_control(system, control))
    sampler = Sampler(kernel, None if start is None else as_start_map(system, start))
    return PathSource(sampler.to(run.device), KeptEnds(system, run), "simulate")
