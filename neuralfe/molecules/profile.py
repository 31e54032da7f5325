"""The free-energy profile along a distance, an angle or a dihedral, or the map over two, in a chemist's units."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.annealing.estimator import Annealing
from neuralfe.bridge.histogram import FlatHistogram, Histogram
from neuralfe.diagnostics.evidence import Comparison, Evidence
from neuralfe.errors import InputError
from neuralfe.files.units import beta_in
from neuralfe.mcmc.chains import GROUPS
from neuralfe.molecules.bonds import neighbours
from neuralfe.molecules.coordinates import Dihedral, InternalCoordinate
from neuralfe.molecules.energy import MolecularEnergy
from neuralfe.molecules.molecule import Molecule
from neuralfe.molecules.rotors import Turns, rotor_of
from neuralfe.molecules.systems import InUnit, MolecularLevels, MolecularSystem, checked_ends
from neuralfe.result import Array, Estimate, Profile, Result, WeightedSamples
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Device, Run
from neuralfe.runtime.threads import on_free_cores
from neuralfe.systems.bias import Axis, GridBias
from neuralfe.workflow.opening import open_run
from neuralfe.workflow.plan import USUAL, cost_of, explorer
from neuralfe.workflow.run import run_methods

_DEGREES_A_STRETCH, _FEWEST_STRETCHES, _MOST_STRETCHES = 5.0, 32, 144  # A map has half as many along each axis.
_FORCES_A_STRETCH = 200  # Three passes of one move, with time left for all else.
_CEILINGS = {1: 200.0, 2: 18.0}  # kT above the lowest point, up to which a profile and a map are sampled evenly.
_MAPPED = 12.0  # kT above the lowest point, up to which a map must be sound.


@on_free_cores
def pmf(
    molecule: Molecule,
    coordinate: InternalCoordinate | Sequence[InternalCoordinate],
    *,
    between: Sequence[float] | Sequence[Sequence[float]],
    temperature: float,
    unit: str = "kJ/mol",
    seconds: float | None = None,
    seed: int | None = None,
    device: Device = None,
) -> Result:
    """The profile along a `Distance`, `Angle` or `Dihedral`, or the map over a pair of them.

    `between` and `Result.profile.at` are in nm or degrees, and `temperature` is in kelvin. F(z) = −kT ln p(z), with p
    the coordinate's density, so it includes a distance's r² and an angle's sin θ. `Result.samples` holds structures at
    the last value. A map takes one pair of ends for both coordinates, or one for each; its `at` is (points, 2), its
    zero is its lowest point, and its structures are there too.
    """
    scan = Scan(molecule, coordinate, between, temperature, unit)
    return scan.measure(open_run(scan.system, seconds, seed, device))


@dataclasses.dataclass(frozen=True)
class _Range:
    """`ends` are in nm or radians, and `scale` times the user's unit is that."""

    coordinate: InternalCoordinate
    ends: tuple[float, float]
    scale: float
    stretches: int

    @classmethod
    def checked(cls, coordinate: Any, between: Any, coarseness: int) -> "_Range":
        angular = getattr(coordinate, "unit", None) == "rad"
        scale = math.pi / 180 if angular else 1.0
        first, last = checked_ends(coordinate, between, scale)
        stretches = 4 * round(abs(last - first) / scale / _DEGREES_A_STRETCH / 4) if angular else 0
        return cls(
            coordinate, (first, last), scale, min(max(stretches, _FEWEST_STRETCHES), _MOST_STRETCHES) // coarseness
        )

    @property
    def label(self) -> str:
        return f"{self.coordinate.label} ({'nm' if self.coordinate.unit == 'nm' else 'degrees'})"

    @property
    def points(self) -> Tensor:
        return torch.linspace(*self.ends, self.stretches + 1, dtype=torch.float64)

    @property
    def axis(self) -> Axis:
        first, period, step = self.ends[0], self.coordinate.period, (self.ends[1] - self.ends[0]) / self.stretches
        if period is None or abs(step) * (self.stretches + 1.5) < period:
            return Axis(self.coordinate, first, step, self.stretches + 1, period)
        count = round(period / abs(step))
        return Axis(self.coordinate, first, math.copysign(period / count, step), count, period, closes=True)


class _Biased(InUnit):
    """V − b/β, whatever λ is."""

    def __init__(self, molecule: Molecule, unit: str, temperature: float, bias: GridBias) -> None:
        super().__init__(MolecularEnergy(molecule), unit, compiled=True)
        self.bias, self.kt = bias, 1 / beta_in(self.unit, temperature)

    def forward(self, x: Tensor, *lam: Tensor) -> Tensor:
        return super().forward(x) - (self.kt * self.bias(x)).to(x.dtype)


class _Levels(MolecularLevels):
    def __init__(self, *arguments: Any, stretches: int, **declared: Any) -> None:
        super().__init__(*arguments, **declared)
        self.profile_stretches = stretches


class _Mapping(FlatHistogram):
    """It declines a profile if its model has not reached every point."""

    def __init__(self, scan: "Scan", run: Run) -> None:
        cost, ceiling = cost_of(scan.system, run, USUAL["cheap"] * 2 * len(scan.ranges)), _CEILINGS[len(scan.ranges)]
        super().__init__(scan.system, run, cost, scan.bias, ceiling, scan.sampled_cell)
        self.scan, self.declined = scan, False

    def prepare(self, budget: Budget) -> bool:
        super().prepare(budget)
        self.declined = len(self.scan.ranges) == 1 and not self.reaches_every_node
        return not self.declined

    def evidence(self) -> Evidence | None:
        biased = super().evidence()
        return None if biased is None else self.scan.profiled(self.histogram(), biased)


class _Closing(Annealing):
    """A whole turn leads back to the first state. Annealing is not told so, which makes it a check."""

    def evidence(self) -> Evidence | None:
        evidence = super().evidence()
        return evidence and closed(evidence)


def closed(evidence: Evidence) -> Evidence:
    meaning = "The profile does not close: a slow motion lags behind the dihedral. Give more time."
    closure = Comparison("a whole turn", Estimate(0.0, 0.0), meaning)
    return dataclasses.replace(evidence, comparisons=[*evidence.comparisons, closure])


class Scan:
    """By the molecule's model where it has one. Otherwise, or if that fails, a profile is annealed."""

    def __init__(self, molecule: Molecule, coordinate: Any, between: Any, temperature: float, unit: str) -> None:
        coordinates = list(coordinate) if isinstance(coordinate, list | tuple) else [coordinate]
        if len(coordinates) not in _CEILINGS:
            raise InputError(f"{len(coordinates)} coordinates are given. Give one for a profile, or two for a map.")
        each = isinstance(between, Sequence | np.ndarray) and all(isinstance(e, Sequence | np.ndarray) for e in between)
        if each and len(between) != len(coordinates):
            raise InputError(f"between has {len(between)} pairs of ends. Give one pair, or one for each coordinate.")
        pairs = between if each else [between] * len(coordinates)
        self.ranges = [_Range.checked(*given, len(coordinates)) for given in zip(coordinates, pairs, strict=True)]
        self.labels = [part.label for part in self.ranges]
        self.molecule, self.temperature, self.unit = molecule, temperature, unit
        bonds = [part.indices[1:3] for part in coordinates if isinstance(part, Dihedral)]
        if len(coordinates) == 2 and (
            coordinates[0].indices in (coordinates[1].indices, coordinates[1].indices[::-1])
            or len(set(map(frozenset, bonds))) < len(bonds)
        ):
            raise InputError("The two coordinates are the same, or twist the same bond. Give two that move separately.")
        self.bias = GridBias([part.axis for part in self.ranges])
        energy = _Biased(molecule, unit, temperature, self.bias)
        self.system = MolecularSystem(energy, [molecule], temperature, freed=bonds, between=(0.0, 1.0))
        if len(coordinates) == 2 and self.system.model is None:
            raise InputError(
                "A map needs one molecule of up to 100 atoms, with no box, and restrained by one point at most. "
                "For any other, take one coordinate at a time."
            )

    def measure(self, run: Run) -> Result:
        if self.system.model is None:
            return self._annealed(run)
        method = _Mapping(self, run)
        result = run_methods([method], self.system, run)
        return self._annealed(run) if any(run.ranks.gather(method.declined)) else result

    def sampled_cell(self) -> int:
        if len(self.ranges) == 2:
            return int(self.bias.values.argmin())
        return int(self.bias.cells([self.bias.axes[0].place(self.ranges[0].points[-1:])]))

    @np.errstate(invalid="ignore")  # A point that no draw has reached is infinite.
    def profiled(self, found: Histogram, biased: Evidence) -> Evidence:
        """The evidence of the profile, with all that the checks saw of the `biased` state."""
        beta, is_map = self.system.beta, len(self.ranges) == 2
        points = torch.cartesian_prod(*(part.points for part in self.ranges)).reshape(-1, len(self.ranges))
        places = [axis.place(values) for axis, values in zip(self.bias.axes, points.T, strict=True)]
        cells = self.bias.cells(places).numpy()
        # Nearly a whole turn has points between the nodes, and there the bias gives the shape.
        shape = self.bias.at(places) - self.bias.values.flatten().cpu()[cells]
        free = found.free[cells] + shape.numpy().round(9)

        steps = torch.stack(places, 1).numpy()

        def errors_from(point: int, chosen_among: int = 1) -> Array:
            # The lowest of K like values lies about √(2 ln K) of their errors too low.
            own = found.errors[cells[point]] * max(math.sqrt(2 * math.log(chosen_among)), 1.0)
            errors = np.hypot(found.errors[cells], own)
            apart = abs((steps - steps[point] + 0.5) % 1 - 0.5).sum(1).round(9)
            return np.where(cells == cells[point], np.nan_to_num(apart * errors), errors)

        zero = int(free.argmin()) if is_map else 0
        rivals = max(int((found.free < free[zero] + 3 * found.errors[cells[zero]]).sum()), 1) if is_map else 1
        at = np.round(points.numpy() / [part.scale for part in self.ranges], 10) + 0.0
        profile = Profile(at if is_map else at[:, 0], (free - free[zero]) / beta, errors_from(zero, rivals) / beta)
        ends = Estimate(float(free[-1] - free[0]) if free[-1] != free[0] else 0.0, float(errors_from(0)[-1]))
        sound = ~(profile.delta_f * beta > _MAPPED) if is_map else slice(None)
        checked = Profile(profile.at[sound], profile.delta_f[sound], profile.stderr[sound])
        x = self._at_last_value(self.system.unflatten(found.x))
        samples = WeightedSamples(x.cpu(), found.log_weights.softmax(0).cpu())
        return dataclasses.replace(
            biased,
            sampled=ends,
            freedom=math.inf,
            ceiling=math.inf,
            profile=checked,
            fields={**biased.fields, "profile": profile, "samples": samples, "record": None, "sampler": None},
            profile_ends_in_estimate=False,
        )

    def _at_last_value(self, x: Tensor) -> Tensor:
        """The draws lie within half a step of it. A rotor is turned the rest of the way."""
        coordinate = self.ranges[0].coordinate
        rotor = rotor_of(neighbours(self.molecule), coordinate.indices) if isinstance(coordinate, Dihedral) else None
        if rotor is None or len(self.ranges) == 2:
            return x
        which = torch.zeros(len(x), dtype=torch.int64, device=x.device)
        return Turns([rotor], self.molecule.atoms).turn(x, which, self.ranges[0].ends[1] - coordinate(x))

    def levels(self, stretches: int) -> MolecularLevels:
        coordinate, ends = self.ranges[0].coordinate, self.ranges[0].ends
        return _Levels.along(self.molecule, coordinate, ends, self.temperature, self.unit, stretches=stretches)

    def _annealed(self, run: Run) -> Result:
        (only,) = self.ranges
        system = self.levels(run.ranks.agree(self._affordable_stretches(run)))
        own = open_run(system, run.budget.left, run.seed, run.device)
        own.monitor = run.monitor
        result = run_methods([(_Closing if self.closes else Annealing)(explorer(system, own))], system, own)
        assert result.profile is not None
        profile = dataclasses.replace(result.profile, at=np.round(result.profile.at / only.scale, 10) + 0.0)
        evaluations = result.energy_evaluations + sum(run.ranks.gather(run.evaluations))
        return dataclasses.replace(result, profile=profile, energy_evaluations=evaluations)

    @property
    def closes(self) -> bool:
        (first, last), period = self.ranges[0].ends, self.ranges[0].coordinate.period
        return period is not None and abs(math.remainder(last - first, period)) < 1e-9 * abs(last - first)

    def _affordable_stretches(self, run: Run) -> int:
        """Every pass makes a move at each point, however late it is, so a short job must report fewer points."""
        system, wanted, timings = self.system, self.ranges[0].stretches, []
        x = system.examples.to(run.device).repeat(4 * GROUPS, 1)
        for _ in range(3):
            clock = Budget(None)
            system.geometry().evaluate(x, {"lam": system.end(0, x)})["energy"].sum().item()
            timings.append(clock.elapsed)
        most = (run.budget.left or math.inf) / (_FORCES_A_STRETCH * min(timings))
        return max((count for count in range(4, wanted + 1, 4) if wanted % count == 0 and count <= most), default=4)
