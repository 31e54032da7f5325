"""Free-energy problems made of molecules."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from neuralfe.errors import InputError, one_of
from neuralfe.files.units import beta_in, conversion, unit_named
from neuralfe.molecules.coordinates import Angle, Dihedral, Distance, InternalCoordinate
from neuralfe.molecules.energy import ForceField, MixedEnergy, MolecularEnergy, ParameterEnergy
from neuralfe.molecules.molecule import Molecule
from neuralfe.molecules.rotors import Rotor, Turns, conformer_rotors, neighbours
from neuralfe.systems.alchemical import System
from neuralfe.systems.coordinate import CoordinateSystem
from neuralfe.systems.particles import SYMMETRIES
from neuralfe.systems.problem import Problem

UNITS = ("kJ/mol", "kcal/mol")
# Masses do not enter a free energy difference of positions, and heavy hydrogens allow steps twice as long.
_LIGHTEST = 4.0
_MAX_HEAT = 2.0  # Much hotter, and peptide bonds and chiral centres flip.


def coordinate_system(
    molecule: Molecule,
    coordinate: InternalCoordinate,
    *,
    between: Sequence[float],
    temperature: float,
    unit: str = "kJ/mol",
    compiled: bool = True,
) -> CoordinateSystem:
    """The free energy along a `Distance`, `Angle` or `Dihedral`, `between` two values in nm or radians.

    `temperature` is in kelvin. With `compiled`, the forces are compiled now, which pays in runs of a minute or more.
    """
    _check_range(coordinate, between)
    energy = MolecularEnergy(molecule)
    system = CoordinateSystem(
        _InUnit(energy, unit),
        coordinate,
        between=between,
        period=coordinate.period,
        **_declarations(molecule, energy, temperature, unit),
    )
    if isinstance(coordinate, Dihedral):
        _let_slide(system, molecule, coordinate)
    rotors = [rotor for rotor in conformer_rotors(molecule) if rotor.keeps(coordinate.indices)]
    _equip(system, molecule, energy, rotors, unit, compiled)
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
    if not isinstance(change, Molecule | str):
        raise InputError(f"change is a {type(change).__name__}; give a Molecule, or the name of a global parameter.")
    energy = ParameterEnergy(molecule, change) if isinstance(change, str) else MixedEnergy(molecule, change)
    declared = _declarations(molecule, lambda x: energy(x, between[0]) + energy(x, between[-1]), temperature, unit)
    system = System(_InUnit(energy, unit), between=between, **declared)
    rotors = conformer_rotors(molecule) if isinstance(change, str) else conformer_rotors(molecule, change)
    _equip(system, molecule, energy, rotors, unit, compiled)
    return system


class _InUnit(torch.nn.Module):
    def __init__(self, energy: ForceField, unit: str) -> None:
        super().__init__()
        self.energy, self.factor = energy, conversion("kJ/mol", one_of("unit", unit_named(unit), UNITS))

    def forward(self, x: Tensor, *lam: Tensor) -> Tensor:
        return self.factor * self.energy(x, *lam)


def _declarations(molecule: Molecule, energy: Callable[[Tensor], Tensor], temperature: float, unit: str) -> dict:
    # An external restraint breaks both symmetries, and a periodic box that under rotation.
    x = molecule.positions
    turn = torch.linalg.matrix_exp(x.new_tensor([[0, 0.3, 0.5], [-0.3, 0, 0.7], [-0.5, -0.7, 0]]))
    still, *moved = energy(torch.stack([x, x + x.new_tensor([0.3, 0.5, 0.7]), x @ turn])).tolist()
    kept = [math.isclose(value, still, rel_tol=1e-6, abs_tol=1e-3) for value in moved]
    return {
        "beta": beta_in(unit, temperature),
        "start": molecule.positions.float(),
        "masses": molecule.masses.clamp(min=_LIGHTEST),
        "symmetries": [name for name, holds in zip(SYMMETRIES, kept, strict=True) if holds],
        "max_heat": _MAX_HEAT,
    }


def _equip(
    system: Problem, molecule: Molecule, energy: ForceField, rotors: list[Rotor], unit: str, compiled: bool
) -> None:
    system.unit = unit_named(unit)
    if rotors:
        system.jump = Turns(rotors, molecule.atoms).jump
    if compiled:
        energy.compile_forces(system.dtype, "cuda" if torch.cuda.is_available() else "cpu")


def _let_slide(system: CoordinateSystem, molecule: Molecule, dihedral: Dihedral) -> None:
    first, base, tip, last = dihedral.indices
    rotor = Rotor.about(neighbours(molecule), base, tip)
    if rotor is not None and last in rotor.side and first not in rotor.side:
        turns = Turns([rotor], molecule.atoms)
        system.slide = lambda x, change: turns.turn(x, torch.zeros_like(change[:, 0]).long(), change[:, 0])


def _check_range(coordinate: InternalCoordinate, between: Sequence[float]) -> None:
    if not isinstance(coordinate, InternalCoordinate):
        raise InputError(
            f"coordinate is a {type(coordinate).__name__}; give a Distance, an Angle or a Dihedral. For a function of "
            "your own, use CoordinateSystem(MolecularEnergy(molecule), function, ...)."
        )
    if isinstance(coordinate, Distance) and min(between) <= 0:
        raise InputError(f"between is {tuple(between)}, but a distance is positive. Give both ends in nm.")
    if isinstance(coordinate, Angle) and not 0 < min(between) <= max(between) < math.pi:
        raise InputError("An angle's free energy is infinite at 0° and 180°. Keep `between` strictly inside them.")
