"""The free-energy profile along a distance, an angle or a dihedral, in a chemist's units."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from neuralfe.estimators.populations import agree
from neuralfe.mcmc.chains import GROUPS
from neuralfe.molecules.coordinates import Dihedral, InternalCoordinate
from neuralfe.molecules.molecule import Molecule
from neuralfe.molecules.systems import InUnit, Molecular, MolecularLevels, MolecularSystem, checked_ends
from neuralfe.molecules.turned import TurnedEnergy, rotor_of
from neuralfe.result import Estimate, Result, with_error
from neuralfe.routes.annealing import Annealing
from neuralfe.routes.base import Job
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Device, Run
from neuralfe.systems.problem import Problem
from neuralfe.workflow.opening import open_run

_EXPLORING = 0.2  # Of the time.
_DEGREES_A_STRETCH, _FEWEST_STRETCHES, _MOST_STRETCHES = 5.0, 32, 144
_FORCES_A_STRETCH = 200  # Three passes of one move, with time left for all else.


def pmf(
    molecule: Molecule,
    coordinate: InternalCoordinate,
    *,
    between: Sequence[float],
    temperature: float,
    unit: str = "kJ/mol",
    seconds: float | None = None,
    seed: int | None = None,
    device: Device = None,
) -> Result:
    """The profile along a `Distance`, `Angle` or `Dihedral`, by population annealing in both directions.

    `between` and `Result.profile.at` are in nm or degrees, and `temperature` is in kelvin. F(z) = −kT ln p(z), with p
    the coordinate's density, so it includes a distance's r² and an angle's sin θ. `Result.samples` holds structures at
    the last value.
    """
    scan = Scan(molecule, coordinate, between, temperature, unit)
    return scan.measure(open_run(scan.system, seconds, seed, device))


class _Profiled(Molecular):
    wants_profile = True

    def __init__(self, *arguments: Any, stretches: int, **declared: Any) -> None:
        super().__init__(*arguments, **declared)
        self.profile_stretches = stretches


class _Turned(_Profiled, MolecularSystem):
    pass


class _Levels(_Profiled, MolecularLevels):
    pass


class Scan:
    def __init__(
        self,
        molecule: Molecule,
        coordinate: InternalCoordinate,
        between: Sequence[float],
        temperature: float,
        unit: str,
    ) -> None:
        angular = getattr(coordinate, "unit", None) == "rad"
        self.scale = math.pi / 180 if angular else 1.0
        ends = checked_ends(coordinate, between, self.scale)
        span = abs(ends[1] - ends[0])
        self.axis = f"{coordinate.label} ({'degrees' if angular else 'nm'})"
        self.closes = coordinate.period is not None and abs(math.remainder(span, coordinate.period)) < 1e-9 * span
        stretches = 4 * round(span / self.scale / _DEGREES_A_STRETCH / 4) if angular else 0
        self.stretches = min(max(stretches, _FEWEST_STRETCHES), _MOST_STRETCHES)
        self.turned: TurnedEnergy | None = None
        self.build: Callable[..., Problem]
        if isinstance(coordinate, Dihedral) and (rotor := rotor_of(molecule, coordinate)):
            self.turned = TurnedEnergy(molecule, coordinate, rotor)
            energy = InUnit(self.turned, unit, True)
            self.build = partial(_Turned, energy, [molecule], temperature, coordinate.indices, between=ends)
        else:
            self.build = partial(_Levels.along, molecule, coordinate, ends, temperature, unit)
        self.system = self.build(stretches=self.stretches)

    def measure(self, run: Run) -> Result:
        if run.budget.left is not None:
            self.system = self.build(stretches=run.ranks.agree(self._affordable_stretches(run)))
        result = Annealing(Job(self.system, run, exploring=_EXPLORING)).work(run.budget.part(0.97))
        profile, samples = result.profile, result.samples
        assert profile is not None and samples is not None
        if self.turned is not None:
            samples = dataclasses.replace(samples, x=self.turned.turned(samples.x, self.system.end(1, samples.x)))
        profile = dataclasses.replace(profile, at=np.round(profile.at / self.scale, 10) + 0.0)
        result = dataclasses.replace(result, profile=profile, samples=samples)
        return audit_closure(result) if self.closes else result

    def _affordable_stretches(self, run: Run) -> int:
        """Every pass makes a move at each point, however late it is, so a short job must report fewer points."""
        system, timings = self.system, []
        x = system.examples.to(run.device).repeat(4 * GROUPS, 1)
        for _ in range(3):
            clock = Budget(None)
            system.geometry().evaluate(x, {"lam": system.end(0, x)})["energy"].sum().item()
            timings.append(clock.elapsed)
        most = (run.budget.left or math.inf) / (_FORCES_A_STRETCH * min(timings))
        wanted = system.profile_stretches
        return max((count for count in range(4, wanted + 1, 4) if wanted % count == 0 and count <= most), default=4)


def audit_closure(result: Result) -> Result:
    """A whole turn leads back to the first state. The estimator is not told so, which makes it a check."""
    if agree(Estimate(result.delta_f, result.stderr), Estimate(0.0, 0.0)):
        return result
    warning = (
        f"The profile does not close: a whole turn gives {with_error(result.delta_f, result.stderr)}, not 0. A slow "
        "motion lags behind the dihedral, so the errors are too small. Give more time."
    )
    interval = (min(result.interval[0], 0.0), max(result.interval[1], 0.0))
    return dataclasses.replace(result, reliable=False, interval=interval, warnings=(*result.warnings, warning))
