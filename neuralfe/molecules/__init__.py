"""Real molecules, in nm, kJ/mol, daltons and radians. This package needs OpenMM, from the `molecules` extra."""

from neuralfe.errors import extra

with extra("molecules", "Molecules need OpenMM"):
    import openmm  # noqa: F401

from neuralfe.molecules.charges import scale_charges
from neuralfe.molecules.coordinates import Angle, Dihedral, Distance
from neuralfe.molecules.energy import MixedEnergy, MolecularEnergy, ParameterEnergy
from neuralfe.molecules.example import dichloroethane
from neuralfe.molecules.molecule import Molecule
from neuralfe.molecules.profile import pmf
from neuralfe.molecules.reading import read_molecule
from neuralfe.molecules.systems import alchemical_system, coordinate_system, solvation
from neuralfe.molecules.writing import write_molecule, write_structures

__all__ = [
    "Angle",
    "Dihedral",
    "Distance",
    "MixedEnergy",
    "MolecularEnergy",
    "Molecule",
    "ParameterEnergy",
    "alchemical_system",
    "coordinate_system",
    "dichloroethane",
    "pmf",
    "read_molecule",
    "scale_charges",
    "solvation",
    "write_molecule",
    "write_structures",
]
