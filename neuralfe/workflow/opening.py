"""The first step of every public call on a system."""

from neuralfe.errors import InputError
from neuralfe.runtime.run import Device, Run
from neuralfe.systems.problem import Problem


def open_run(system: Problem, seconds: float | None, seed: int | None, device: Device) -> Run:
    if not isinstance(system, Problem):
        raise InputError(
            f"system is a {type(system).__name__}. Wrap the energy first: neuralfe.System(energy, beta=…, start=…)."
        )
    return Run(seconds=seconds, seed=seed, device=device, works_on=system.works_on)
