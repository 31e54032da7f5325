"""The temperature at which two phases are equally stable."""

import math
import secrets
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from neuralfe.crystals.state import Phase
from neuralfe.crystals.sweep import as_phase, as_temperatures
from neuralfe.errors import InputError, positive, whole
from neuralfe.result import Array, Result, with_error
from neuralfe.runtime.budget import Budget
from neuralfe.systems.state import State
from neuralfe.workflow.free_energy import free_energy

SIDES = ("first", "second")
_POINTS = 41
_CRYSTAL_TIME = 0.25  # Of a liquid's, whose path from the ideal gas is the longer one.
_STRAIGHT = 0.3  # The relative change of the slope within two errors of the crossing, up to which the error holds.


@dataclass(frozen=True, kw_only=True)
class Transition:
    """Where the free energies per atom of two cells cross, in kelvin; NaN if they do not.

    `latent_heat` is the second phase's enthalpy less the first's, in eV per atom. `bulk_temperature` is the crossing
    once each cell's estimated error of size is taken out. `first` and `second` are the two sweeps.
    """

    temperature: float
    stderr: float
    reliable: bool
    warnings: tuple[str, ...]
    latent_heat: float
    bulk_temperature: float
    first: Result = field(repr=False)
    second: Result = field(repr=False)

    def __str__(self) -> str:
        lines = [
            f"T = {with_error(self.temperature, self.stderr)} K  ({'reliable' if self.reliable else 'NOT RELIABLE'})"
        ]
        if math.isfinite(self.temperature):
            lines.append(f"  latent heat: {self.latent_heat:.4g} eV per atom")
        if math.isfinite(self.bulk_temperature):
            lines.append(f"  in the bulk, without the cells' estimated errors of size: {self.bulk_temperature:.0f} K")
        lines += (textwrap.fill(text, 110, initial_indent="! ", subsequent_indent="  ") for text in self.warnings)
        return "\n".join(lines)


def transition(
    first: State,
    second: State,
    *,
    between: tuple[float, float],
    evaluations: int | None = None,
    seconds: float | None = None,
    seed: int | None = None,
) -> Transition:
    """Where the G per atom of two phases at one pressure cross, `between` two temperatures in kelvin.

    Each is a `crystal` or a `liquid`. `evaluations` and `seconds` are for both together.
    """
    clock = Budget(None if seconds is None else positive("seconds", seconds, "Or leave it out."))
    phases, seed = swept(first, second, between), secrets.randbits(48) if seed is None else whole("seed", seed, 0)
    results = [
        free_energy(phase, seed=2 * seed + index, **share(phases, index, evaluations, clock.left))
        for index, phase in enumerate(phases)
    ]
    return crossing(*results)


def swept(first: Any, second: Any, between: Any) -> list[Phase]:
    phases, ends = list(map(as_phase, SIDES, (first, second))), as_temperatures("between", between)
    if len(ends) != 2 or ends[0] == ends[1]:
        raise InputError(
            f"between is {between!r}. Give two temperatures in kelvin, one on either side of the transition."
        )
    if phases[0].pressure is None or phases[0].pressure != phases[1].pressure:
        raise InputError(
            f"The pressures are {phases[0].pressure} and {phases[1].pressure}. Give both the same, such as 0."
        )
    formulas = [phase.structure.get_chemical_formula(empirical=True) for phase in phases]
    if formulas[0] != formulas[1]:
        raise InputError(f"The phases are {formulas[0]} and {formulas[1]}. Give both the same composition.")
    return [phase.over(np.linspace(ends.min(), ends.max(), _POINTS)) for phase in phases]


def share(phases: list[Phase], index: int, evaluations: int | None, seconds_left: float | None) -> dict[str, Any]:
    """The budget of one phase, when those before it have had theirs."""
    weights = [_CRYSTAL_TIME if phase.solid else 1.0 for phase in phases[index:]]
    return {
        "evaluations": None if evaluations is None else whole("evaluations", evaluations, 40) // 2,
        "seconds": None if seconds_left is None else seconds_left * weights[0] / sum(weights),
    }


def per_atom(result: Result) -> tuple[Array, Array, Array]:
    """A sweep's temperatures, values and errors. They are empty where it has none."""
    if result.profile is None:
        return np.empty(0), np.empty(0), np.empty(0)
    atoms = result.diagnostics["atoms"]
    return result.profile.at, result.profile.delta_f / atoms, result.profile.stderr / atoms


def crossing(first: Result, second: Result) -> Transition:
    sweeps = dict(zip(SIDES, (first, second), strict=True))
    warnings = [f"The {side} phase: {text}" for side, result in sweeps.items() for text in result.warnings]
    found = dict.fromkeys(("temperature", "latent_heat", "bulk_temperature"), math.nan) | {"stderr": math.inf}
    doubt = "The two phases have too few temperatures in common at which both hold."
    if first.profile is not None and second.profile is not None:
        (at, one, error), (_, other, other_error) = per_atom(first), per_atom(second)
        sizes = [np.array(result.diagnostics.get("size_errors", at * math.nan), float) for result in (first, second)]
        if (known := np.isfinite(one - other)).sum() > 3:
            curves = (at, one - other, np.hypot(error, other_error), sizes[0] - sizes[1])
            figures, doubt = _crossing(*(curve[known] for curve in curves))
            found |= figures
    # A phase that is lost beyond the crossing takes nothing from it.
    sound = all(result.reliable or result.diagnostics.get("reliable_where_it_holds") for result in (first, second))
    return Transition(
        **found, reliable=sound and not doubt, warnings=(*filter(None, [doubt]), *warnings), first=first, second=second
    )


def _crossing(at: Array, gap: Array, error: Array, size: Array) -> tuple[dict[str, float], str]:
    """`gap` is the first phase's G less the second's. Returns the figures, and any reason to doubt them."""
    curve = CubicSpline(at, gap)
    roots = curve.roots(extrapolate=False)
    if not len(roots):
        end = at[[0, -1]][np.abs(gap[[0, -1]]).argmin()]
        guess = float(end - curve(end) / curve(end, 1))
        stable = f"The {SIDES[int(gap[0] > 0)]} phase is the more stable from {at[0]:.0f} to {at[-1]:.0f} K."
        return {}, stable + f" The curves head for a crossing near {guess:.0f} K: widen between." * (guess > 0)
    root = float(roots[0])
    slope, bend = float(curve(root, 1)), float(curve(root, 2))
    stderr, shift = float(np.interp(root, at, error)) / abs(slope), float(np.interp(root, at, size)) / slope
    figures = {"temperature": root, "stderr": stderr, "latent_heat": root * slope, "bulk_temperature": root + shift}
    if len(roots) > 1 or abs(2 * stderr * bend) > _STRAIGHT * abs(slope) or 4 * stderr > np.ptp(at):
        return figures, "The two curves are too close for their errors to tell where they cross. Allow a larger budget."
    return figures, ""
