"""The first step of every public call on a system."""

import torch

from neuralfe.errors import InputError
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Device, Run
from neuralfe.systems.problem import Problem

_FEW_EVALUATIONS = 10**6  # Exploring by annealing needs about this many.
_SLOW = 1e-3  # Seconds for one more configuration in a batch.
_BATCHES = (2, 16)


def open_run(
    system: Problem,
    seconds: float | None,
    seed: int | None,
    device: Device,
    evaluations: int | None = None,
) -> Run:
    if not isinstance(system, Problem):
        raise InputError(
            f"system is a {type(system).__name__}. Wrap the energy first: neuralfe.System(energy, beta=…, start=…), "
            "or neuralfe.State(energy, start=…)."
        )
    return Run(
        seconds=seconds,
        seed=seed,
        device=device,
        works_on=system.works_on,
        meter=system.meter,
        evaluations=evaluations,
        reserved=system.probe_evaluations,
    )


@torch.no_grad()
def is_costly(system: Problem, run: Run) -> bool:
    """Whether evaluations are few, or slow. What a call costs whatever its size does not count."""
    if run.allowed < _FEW_EVALUATIONS:
        return True

    def seconds(count: int) -> float:
        x, clock = system.examples[:1].to(run.device).repeat(count, 1), Budget(None)
        system.potential(x, system.end(0, x)).sum().item()
        return clock.elapsed

    few, many = _BATCHES
    # Twice, since a busy machine can hold up any one call.
    return run.ranks.agree(all(-seconds(few) + seconds(many) > _SLOW * (many - few) for _ in range(2)))


def need_two_states(system: Problem) -> None:
    if isinstance(system, Problem) and system.absolute:
        raise InputError(
            "This method follows λ from one state to another, and a State is only one. Use free_energy() or anneal(), "
            "or give a System."
        )
