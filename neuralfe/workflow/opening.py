"""The first step of every public call on a system."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from neuralfe.errors import InputError, whole
from neuralfe.runtime.bars import Bars, is_watched
from neuralfe.runtime.run import Device, Run
from neuralfe.systems.functional import PathFunctional
from neuralfe.systems.problem import Problem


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


@contextmanager
def showing(run: Run, progress: bool | None) -> Iterator[None]:
    """Bars, which vanish afterwards. With None, only where someone is watching, and for stages that take a while."""
    if progress not in (None, True, False):
        raise InputError(f"progress is {progress!r}; give True, False or None.")
    if run.ranks.rank == 0 and (is_watched() if progress is None else progress):
        run.monitor = Bars(delay=0.0 if progress else 1.0, leave=False)
    with closing(run.monitor):
        yield


def need_equilibrium(system: Problem) -> None:
    if isinstance(system, Problem) and not system.has_equilibrium:
        raise InputError(
            "This method needs equilibrium states, and a PathFunctional has none. Use free_energy(), train() or "
            "simulate()."
        )


def need_two_states(system: Problem, or_paths: bool = False) -> None:
    """With `or_paths`, a `PathFunctional` will do too."""
    if not or_paths:
        need_equilibrium(system)
    if isinstance(system, Problem) and system.absolute:
        raise InputError(
            "This method follows λ from one state to another, and a State is only one. Use free_energy() or anneal(), "
            "or give a System."
        )


def steps_for(system: Problem, steps: int | None) -> int:
    """The user's, which a `PathFunctional` has already."""
    if not isinstance(system, PathFunctional):
        return whole("steps", steps, 1)
    if steps is not None and steps != system.steps:
        raise InputError(f"steps is {steps!r}, but Z is defined by {system.steps} steps. Leave steps out.")
    return system.steps
