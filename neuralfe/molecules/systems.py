"""Free-energy problems made of molecules."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from neuralfe.errors import InputError, one_of
from neuralfe.files.units import beta_in, conversion, unit_named
from neuralfe.molecules.coordinates import InternalCoordinate
from neuralfe.molecules.energy import ForceField, MixedEnergy, MolecularEnergy, ParameterEnergy
from neuralfe.molecules.molecule import Molecule
from neuralfe.molecules.rotors import Turns, all_rotors, conformer_rotors
from neuralfe.molecules.solvent import solvated
from neuralfe.molecules.steering import TorsionSteering
from neuralfe.runtime.devices import choose_device
from neuralfe.systems.alchemical import System
from neuralfe.systems.coordinate import CoordinateSystem
from neuralfe.systems.particles import SYMMETRIES
from neuralfe.systems.problem import Problem

UNITS = ("kJ/mol", "kcal/mol")
# Masses do not enter the free energy of the positions, and heavy hydrogens allow steps twice as long.
_LIGHTEST = 4.0
_MAX_HEAT = 2.0  # Much hotter, and peptide bonds and chiral centres flip.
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
        self.unit = energy.unit
        if rotors := conformer_rotors(*forms, keeping=held):
            self.jump = Turns(rotors, molecule.atoms).jump
            self.jumps_a_move = min(2 * len(rotors) + 1, _MOST_JUMPS)
        if rotors := all_rotors(*forms):
            self.steering = partial(TorsionSteering, rotors=rotors, idle=held[1:3] if isinstance(self, System) else ())


class MolecularSystem(Molecular, System):
    """An alchemical change of a molecule."""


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
    return MolecularSystem(InUnit(energy, unit, compiled), forms, temperature, (), between=_two_numbers(between))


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
