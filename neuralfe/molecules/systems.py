"""Free-energy problems made of molecules."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from neuralfe.errors import InputError, one_of
from neuralfe.files.units import beta_in, conversion, unit_named
from neuralfe.molecules.coordinates import InternalCoordinate
from neuralfe.molecules.energy import ForceField, MixedEnergy, MolecularEnergy, ParameterEnergy
from neuralfe.molecules.molecule import Molecule
from neuralfe.molecules.rotors import Turns, all_rotors, conformer_rotors
from neuralfe.molecules.steering import TorsionSteering
from neuralfe.systems.alchemical import System
from neuralfe.systems.coordinate import CoordinateSystem
from neuralfe.systems.particles import SYMMETRIES
from neuralfe.systems.problem import Problem

UNITS = ("kJ/mol", "kcal/mol")
# Masses do not enter the free energy of the positions, and heavy hydrogens allow steps twice as long.
_LIGHTEST = 4.0
_MAX_HEAT = 2.0  # Much hotter, and peptide bonds and chiral centres flip.
_MOST_JUMPS = 16  # A move's own leapfrog steps cost as much.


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

    `temperature` is in kelvin. With `compiled`, the forces are compiled now, which pays in runs of a minute or more.
    """
    ends = checked_ends(coordinate, between)
    energy = InUnit(MolecularEnergy(molecule), unit)
    declared = _declarations(molecule, energy(_moved(molecule)), temperature, unit)
    system = CoordinateSystem(energy, coordinate, between=ends, period=coordinate.period, **declared)
    equip(system, [molecule], coordinate.indices, compiled=compiled)
    return system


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

    λ runs `between` two values: of the other molecule's share, or of the parameter. The free energy is that of the
    positions alone, so a change of mass adds nothing. The other arguments are those of `coordinate_system`.
    """
    energy: ForceField
    if isinstance(change, str):
        energy, forms = ParameterEnergy(molecule, change), [molecule]
    elif isinstance(change, Molecule):
        energy, forms = MixedEnergy(molecule, change), [molecule, change]
    else:
        raise InputError(f"change is a {type(change).__name__}; give a Molecule, or the name of a global parameter.")
    system = system_of(molecule, InUnit(energy, unit), _two_numbers(between), temperature)
    equip(system, forms, compiled=compiled)
    return system


class InUnit(nn.Module):
    def __init__(self, forces: ForceField, unit: str) -> None:
        super().__init__()
        self.forces, self.unit = forces, one_of("unit", unit_named(unit), UNITS)
        self.factor = conversion("kJ/mol", unit)

    def forward(self, x: Tensor, *lam: Tensor) -> Tensor:
        return self.factor * self.forces(x, *lam)


def system_of(molecule: Molecule, energy: InUnit, ends: Sequence[float], temperature: float) -> System:
    probed = energy(_moved(molecule), ends[0]) + energy(_moved(molecule), ends[1])
    return System(energy, between=ends, **_declarations(molecule, probed, temperature, energy.unit))


def compile_forces(system: Problem, device: torch.device | str) -> None:
    assert isinstance(system.energy, InUnit)
    system.energy.forces.compile_forces(system.dtype, device)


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


def _declarations(molecule: Molecule, moved_energies: Tensor, temperature: float, unit: str) -> dict:
    # An external restraint may break both symmetries, and a periodic box that under rotation.
    kept = torch.isclose(moved_energies[1:], moved_energies[0], rtol=1e-6, atol=1e-3).tolist()
    return {
        "beta": beta_in(unit, temperature),
        "start": molecule.positions.float(),
        "masses": molecule.masses.clamp(min=_LIGHTEST),
        "symmetries": [name for name, holds in zip(SYMMETRIES, kept, strict=True) if holds],
        "max_heat": _MAX_HEAT,
    }


def equip(system: Problem, forms: Sequence[Molecule], held: Sequence[int] = (), *, compiled: bool) -> None:
    """Gives the system its unit, jumps that keep the shape of the atoms `held`, and a control on its rotors."""
    assert isinstance(system.energy, InUnit)
    system.unit = system.energy.unit
    if rotors := conformer_rotors(*forms, keeping=held):
        system.jump = Turns(rotors, forms[0].atoms).jump
        system.jumps_a_move = min(2 * len(rotors) + 1, _MOST_JUMPS)
    if rotors := all_rotors(*forms):
        turned = held[1:3] if isinstance(system, System) else ()
        system.steering = partial(TorsionSteering, rotors=rotors, idle=turned)
    if compiled:
        compile_forces(system, "cuda" if torch.cuda.is_available() else "cpu")
