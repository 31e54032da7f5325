"""A molecule with its charges scaled: the other end of a common alchemical change."""

import copy
import dataclasses
import math
from numbers import Real

import openmm

from neuralfe.errors import InputError
from neuralfe.molecules.molecule import Molecule

_POLARIZABLE = ("AmoebaMultipoleForce", "AmoebaGeneralizedKirkwoodForce", "HippoNonbondedForce")


def scale_charges(molecule: Molecule, factor: float) -> Molecule:
    """A copy with every charge times `factor`, in the Coulomb terms (1-4 pairs too) and in the implicit solvent.

    In a custom non-bonded or Born force, the charge is the per-particle parameter named 'charge' or 'q'.
    """
    if not isinstance(factor, Real) or not math.isfinite(factor):
        raise InputError(f"factor is {factor!r}; it must be a finite number. Use 0 to turn the charges off.")
    system = copy.deepcopy(molecule.system)
    for force in system.getForces():
        if type(force).__name__ in _POLARIZABLE:
            raise InputError(
                f"The charges of {type(force).__name__} cannot be scaled. Build the second system yourself."
            )
        if isinstance(force, openmm.NonbondedForce):
            _scale(force, "ParticleParameters", force.getNumParticles(), 0, factor)
            _scale(force, "ExceptionParameters", force.getNumExceptions(), 2, factor**2)
            _scale(force, "ParticleParameterOffset", force.getNumParticleParameterOffsets(), 2, factor)
            _scale(force, "ExceptionParameterOffset", force.getNumExceptionParameterOffsets(), 2, factor**2)
        elif isinstance(force, openmm.GBSAOBCForce):
            _scale(force, "ParticleParameters", force.getNumParticles(), 0, factor)
        elif isinstance(force, openmm.CustomGBForce | openmm.CustomNonbondedForce):
            names = map(force.getPerParticleParameterName, range(force.getNumPerParticleParameters()))
            factors = [factor if name in ("charge", "q") else 1 for name in names]
            for atom in range(force.getNumParticles()):
                values = force.getParticleParameters(atom)
                force.setParticleParameters(atom, [value * by for value, by in zip(values, factors, strict=True)])
    return dataclasses.replace(molecule, system=system)


def _scale(force: openmm.Force, table: str, rows: int, column: int, factor: float) -> None:
    for row in range(rows):
        values = list(getattr(force, f"get{table}")(row))
        values[column] = values[column] * factor
        getattr(force, f"set{table}")(row, *values)
