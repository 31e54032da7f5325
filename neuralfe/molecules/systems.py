"""Free-energy problems made of molecules."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from neuralfe.errors import InputError, one_of
from neuralfe.files.units import beta_in, conversion, unit_named
from neuralfe.mcmc.chains import Chains
from neuralfe.molecules import conformers
from neuralfe.molecules.bonds import neighbours, reach, slow_rings
from neuralfe.molecules.coordinates import InternalCoordinate
from neuralfe.molecules.energy import ForceField, MixedEnergy, MolecularEnergy, ParameterEnergy
from neuralfe.molecules.isomer import Isomer
from neuralfe.molecules.model import InternalModel
from neuralfe.molecules.molecule import Molecule
from neuralfe.molecules.rotors import Turns, all_rotors, conformer_rotors
from neuralfe.molecules.solvent import solvated
from neuralfe.molecules.steering import TorsionSteering
from neuralfe.molecules.vectors import cross
from neuralfe.result import Result
from neuralfe.routes.self_trained import Wells
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.devices import choose_device
from neuralfe.runtime.noise import normal
from neuralfe.runtime.run import Run
from neuralfe.systems.alchemical import System
from neuralfe.systems.coordinate import CoordinateSystem
from neuralfe.systems.particles import SYMMETRIES
from neuralfe.systems.problem import Problem

UNITS = ("kJ/mol", "kcal/mol")
# Masses do not enter the free energy of the positions, and heavy hydrogens allow steps twice as long.
_LIGHTEST = 4.0
_MAX_HEAT = 2.0  # Much hotter, and peptide bonds and chiral centres flip.
_MOST_ATOMS_FOR_A_MODEL = 100  # The weights of its draws spread exponentially with the size.
_MOST_JUMPS = 16  # A move's own leapfrog steps cost as much.


class InUnit(nn.Module):
    def __init__(self, forces: ForceField, unit: str, compiled: bool) -> None:
        super().__init__()
        self.forces, self.unit = forces, one_of("unit", unit_named(unit), UNITS)
        self.factor = conversion("kJ/mol", unit)
        if compiled:
            forces.compile_forces(device=choose_device(None, lambda device: True))

    def forward(self, x: Tensor, *lam: Tensor) -> Tensor:
        return self.factor * self.forces(x, *lam)


class Molecular(Problem):
    """What a system knows because it is made of a molecule, in one or two `forms`.

    Its jumps keep the shape of the atoms `held`. `declared` goes to `System` or `CoordinateSystem`.
    """

    def __init__(
        self, energy: InUnit, forms: Sequence[Molecule], temperature: float, held: Sequence[int], **declared: Any
    ) -> None:
        molecule, moved = forms[0], _moved(forms[0])
        lams = [(end,) for end in declared["between"]] if isinstance(self, System) else [()]
        energies = torch.stack([energy(moved, *lam) for lam in lams]).sum(0)
        # An external restraint may break both symmetries, and a periodic box that under rotation.
        kept = torch.isclose(energies[1:], energies[0], rtol=1e-6, atol=1e-3).tolist()
        super().__init__(
            energy,
            beta=beta_in(energy.unit, temperature),
            start=molecule.positions.float(),
            masses=molecule.masses.clamp(min=_LIGHTEST),
            symmetries=[name for name, holds in zip(SYMMETRIES, kept, strict=True) if holds],
            max_heat=_MAX_HEAT,
            **declared,
        )
        self.unit, self.notes = energy.unit, tuple(dict.fromkeys(note for form in forms for note in form.notes))
        self.has_slow_ring = bool(slow_rings(neighbours(*forms)))
        if rotors := conformer_rotors(*forms, keeping=held):
            self.jump = Turns(rotors, molecule.atoms).jump
            self.jumps_a_move = min(2 * len(rotors) + 1, _MOST_JUMPS)
        if rotors := all_rotors(*forms):
            self.steering = partial(TorsionSteering, rotors=rotors)

    def describe(self, result: Result) -> Result:
        """Adds what was changed in the molecule. Only the model's route can vouch for a ring's conformers."""
        result = dataclasses.replace(result, warnings=(*result.warnings, *self.notes))
        if not self.has_slow_ring or "neglect" in result.diagnostics:
            return result
        warning = (
            "The molecule has a ring that may pucker in several ways, and this method has no move that flips it, so "
            "the result may hold for the starting conformer alone. Use free_energy() or pmf() on the molecule by "
            "itself, without restraints, and with time enough for its learned model."
        )
        return dataclasses.replace(result, reliable=False, warnings=(*result.warnings, warning))


class MolecularSystem(Molecular, System):
    """An alchemical change of a molecule. If that is small, whole and free to move, it has a model, in which the bonds
    `freed` may turn although they separate isomers.
    """

    def __init__(
        self,
        energy: InUnit,
        forms: Sequence[Molecule],
        temperature: float,
        freed: Sequence[Sequence[int]] = (),
        **declared: Any,
    ) -> None:
        super().__init__(energy, forms, temperature, (), **declared)
        whole = len(reach(neighbours(*forms), 0)) == forms[0].atoms <= _MOST_ATOMS_FOR_A_MODEL
        if whole and len(self.particles.symmetries) == 2 and not forms[0].system.usesPeriodicBoundaryConditions():
            self.model, self.isomer = InternalModel, Isomer(forms, freed)
        self.ends_alike = energy.forces.has_fixed_frame

    def search(self, end: int, count: int, run: Run, budget: Budget, audit: bool) -> Wells:
        return conformers.search(self, self.isomer, end, count, run, budget, audit)

    def advance(self, chains: Chains, jumps: bool) -> None:
        conformers.advance(chains, self.isomer, False, jumps)

    def placed(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """Turned at random, by the rotation of a uniform unit quaternion."""
        real, *imaginary = nn.functional.normalize(normal((4, len(x), 1), x, generator), dim=0)
        points = self.unflatten(x).unbind(2)
        once = cross(imaginary, points)
        turned = [p + 2 * (real * a + b) for p, a, b in zip(points, once, cross(imaginary, once), strict=True)]
        return torch.stack(turned, 2).flatten(1)


class MolecularLevels(Molecular, CoordinateSystem):
    """The level sets of a molecule's coordinate."""

    @classmethod
    def along(
        cls,
        molecule: Molecule,
        coordinate: InternalCoordinate,
        ends: Sequence[float],
        temperature: float,
        unit: str,
        compiled: bool = True,
        **declared: Any,
    ) -> Self:
        energy = InUnit(MolecularEnergy(molecule), unit, compiled)
        declared |= {"coordinate": coordinate, "between": ends, "period": coordinate.period}
        return cls(energy, [molecule], temperature, coordinate.indices, **declared)


def coordinate_system(
    molecule: Molecule,
    coordinate: InternalCoordinate,
    *,
    between: Sequence[float],
    temperature: float,
    unit: str = "kJ/mol",
    compiled: bool = True,
) -> CoordinateSystem:
    """The level sets of a `Distance`, `Angle` or `Dihedral`, `between` two values in nm or radians.

    `temperature` is in kelvin. Without `compiled`, the forces run in PyTorch's own operations, ten times slower.
    """
    return MolecularLevels.along(molecule, coordinate, checked_ends(coordinate, between), temperature, unit, compiled)


def alchemical_system(
    molecule: Molecule,
    change: Molecule | str,
    *,
    temperature: float,
    between: Sequence[float] = (0.0, 1.0),
    unit: str = "kJ/mol",
    compiled: bool = True,
) -> System:
    """The change of `molecule` into another with the same atoms, or of the global parameter that `change` names.

    λ runs `between` two values: of the other molecule's fraction, or of the parameter. The free energy is that of the
    positions alone, so a change of mass adds nothing. The other arguments are those of `coordinate_system`.
    """
    energy: ForceField
    if isinstance(change, str):
        energy, forms = ParameterEnergy(molecule, change), [molecule]
    elif isinstance(change, Molecule):
        energy, forms = MixedEnergy(molecule, change), [molecule, change]
    else:
        raise InputError(f"change is a {type(change).__name__}; give a Molecule, or the name of a global parameter.")
    return MolecularSystem(InUnit(energy, unit, compiled), forms, temperature, between=_two_numbers(between))


def solvation(molecule: Molecule, *, temperature: float, solvent: str = "obc2") -> System:
    """The change from vacuum to the implicit `solvent`, in kJ/mol: the force field's value, and no experiment's.

    `molecule` is in vacuum. `solvent` is 'obc2', 'obc1', 'hct', 'gbn' or 'gbn2', each with its surface term.
    """
    if not isinstance(molecule, Molecule):
        raise InputError(f"molecule is a {type(molecule).__name__}. Make a Molecule with read_molecule.")
    return alchemical_system(molecule, solvated(molecule, solvent), temperature=temperature)


def checked_ends(coordinate: InternalCoordinate, between: Sequence[float], scale: float = 1.0) -> tuple[float, float]:
    """`between` times `scale`, which is then in nm or radians."""
    if not isinstance(coordinate, InternalCoordinate):
        raise InputError(
            f"coordinate is a {type(coordinate).__name__}; give a Distance, an Angle or a Dihedral. For a function of "
            "your own, use CoordinateSystem(MolecularEnergy(molecule), function, ...)."
        )
    first, last = _two_numbers(between)
    low, high = (limit / scale for limit in coordinate.limits)
    if not (low < first < high and low < last < high):
        raise InputError(
            f"between is ({first:g}, {last:g}), but the {coordinate.label} has a finite free energy only between "
            f"{low:g} and {high:g}. Keep both ends strictly inside."
        )
    return first * scale, last * scale


def _two_numbers(between: Sequence[float]) -> tuple[float, float]:
    try:
        first, last = map(float, between)
    except (TypeError, ValueError):
        first = last = math.nan
    if not math.isfinite(first - last) or first == last:
        raise InputError(f"between is {between!r}; give two different, finite numbers.")
    return first, last


def _moved(molecule: Molecule) -> Tensor:
    """The molecule as it is, shifted, and turned."""
    x = molecule.positions
    turn = torch.linalg.matrix_exp(x.new_tensor([[0, 0.3, 0.5], [-0.3, 0, 0.7], [-0.5, -0.7, 0]]))
    return torch.stack([x, x + x.new_tensor([0.3, 0.5, 0.7]), x @ turn])
