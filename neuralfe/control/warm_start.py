"""A new sampler that begins with what another learned on a neighbouring system."""

import dataclasses

import torch

from neuralfe.errors import InputError
from neuralfe.samplers.architecture import Architecture
from neuralfe.samplers.learned_start import LearnedStart
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.problem import Problem


def inherited_plan(neighbour: Sampler, system: Problem, steps: int | None) -> Architecture:
    """The neighbour's architecture, once it is known to suit `system`."""
    if not isinstance(neighbour, Sampler) or neighbour.architecture is None:
        raise InputError(f"start_from is a {type(neighbour).__name__}; give a Sampler from train() or load().")
    if isinstance(neighbour, LearnedStart):
        raise InputError("start_from is a learned density, which takes no steps. Leave `steps` and `profile` out.")
    plan = Architecture(**neighbour.architecture)
    plan = dataclasses.replace(plan, steps=steps or plan.steps)
    if plan.own_control and neighbour.control is None:
        raise InputError("start_from was trained with your own control. Pass that module as `control` instead.")
    if len({(each.has_equilibrium, each.geometry().constrained) for each in (system, neighbour.system)}) > 1:
        raise InputError(
            "start_from must come from the same kind of system: System, CoordinateSystem or PathFunctional."
        )
    if system.geometry().symmetric != neighbour.system.geometry().symmetric:
        raise InputError("Only one of the two systems has a box or symmetries. Declare both alike, or train afresh.")
    with torch.random.fork_rng(devices=[]):
        wanted = _learned(plan.build(system, neighbour.control if plan.own_control else None))
    if {name: value.shape for name, value in wanted.items()} != {
        name: value.shape for name, value in _learned(neighbour).items()
    }:
        raise InputError(
            f"start_from was trained on configurations of shape {neighbour.system.shape} in {neighbour.steps} steps, "
            f"and does not fit {system.shape} in {plan.steps}. Only a sampler for like particles carries over to "
            "another size, and only with the same species. Leave start_from out."
        )
    return plan


def inherited_density(neighbour: LearnedStart, system: Problem) -> LearnedStart:
    """A copy of the neighbour's models, on `system`."""
    unfit = InputError(
        f"start_from is a density of configurations of shape {neighbour.system.shape}, and does not fit this system, "
        f"of shape {system.shape}. Their kind, shape, box and symmetries must be alike. Leave start_from out."
    )
    if system.shape != neighbour.system.shape or system.absolute != neighbour.system.absolute:
        raise unfit
    with torch.random.fork_rng(devices=[]):
        sampler = LearnedStart.rebuilt(system, neighbour.architecture or {})
    try:
        sampler.models.load_state_dict(neighbour.models.state_dict())
    except RuntimeError:
        raise unfit from None
    return sampler


def inherit(sampler: Sampler, neighbour: Sampler) -> None:
    sampler.load_state_dict(_learned(neighbour), strict=False)


def _learned(sampler: Sampler) -> dict[str, torch.Tensor]:
    """The networks and maps, with the scales that they were trained at. The kernel's own λ and steps are left out."""
    own = {f"kernel.{name}" for name, _ in sampler.kernel.named_buffers(recurse=False)}
    return {name: value for name, value in sampler.state_dict().items() if name not in own}
