"""A phase's free energy against temperature."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from neuralfe.crystals.state import Phase
from neuralfe.errors import InputError, positive
from neuralfe.result import Array, Result
from neuralfe.systems.state import State
from neuralfe.workflow.free_energy import free_energy


def sweep(
    phase: State,
    temperatures: Iterable[float],
    *,
    evaluations: int | None = None,
    seconds: float | None = None,
    seed: int | None = None,
) -> Result:
    """F of a `crystal` or a `liquid`, or G if it has a pressure, at each of `temperatures` in kelvin.

    The result's `profile` holds the whole cell's values in eV, and `delta_f` is the last. The phase's own temperature
    is not used. The cost depends on the range, and not on how many temperatures are asked for.
    """
    over = as_phase("phase", phase).over(as_temperatures("temperatures", temperatures))
    return free_energy(over, evaluations=evaluations, seconds=seconds, seed=seed)


def as_phase(name: str, phase: Any) -> Phase:
    if not isinstance(phase, Phase):
        raise InputError(
            f"{name} is a {type(phase).__name__}. Give crystal(atoms, temperature=…) or liquid(atoms, temperature=…)."
        )
    return phase


def as_temperatures(name: str, values: Any) -> Array:
    try:
        listed = [] if isinstance(values, str) else list(values)
    except TypeError:
        listed = []
    if not listed:
        raise InputError(f"{name} is {values!r}. Give a list of temperatures in kelvin, such as [300, 600].")
    return np.array([positive(f"Each of {name}", value, "Give it in kelvin.") for value in listed])
