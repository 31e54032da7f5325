"""A small molecule that needs no files: 1,2-dichloroethane, with one trans and two gauche wells.

The parameters are round numbers of the usual size, for tutorials and tests. They are not a fitted force field.
"""

import itertools
import math

import numpy as np
import openmm
from openmm import app

from neuralfe.errors import one_of
from neuralfe.molecules.molecule import Molecule

_NAMES = ("CL1", "C1", "C2", "CL2", "H11", "H12", "H21", "H22")
_ELEMENTS = ("Cl", "C", "C", "Cl", "H", "H", "H", "H")
_ATTACHED = {1: (0, 4, 5), 2: (3, 6, 7)}  # To each carbon.
_PAIRS = {"C": (-0.04, 0.34, 0.45), "Cl": (-0.2, 0.35, 1.1), "H": (0.12, 0.25, 0.07)}  # Charge, σ, ε.
_BORN = {"C": (0.17, 0.72), "Cl": (0.17, 0.8), "H": (0.13, 0.85)}  # Radius, scale.
_BONDS_TO_CARBON = {"C": (0.153, 2.6e5), "Cl": (0.178, 2.0e5), "H": (0.109, 2.8e5)}  # Length, stiffness.
_TETRAHEDRAL = math.acos(-1 / 3)


def dichloroethane(solvent: str | None = None) -> Molecule:
    """The trans conformer, in vacuum or in the solvent 'obc2'. Atoms 0, 1, 2 and 3 are Cl–C–C–Cl."""
    system, topology = openmm.System(), app.Topology()
    residue = topology.addResidue("DCE", topology.addChain())
    pairs = openmm.NonbondedForce()
    atoms = []
    for name, symbol in zip(_NAMES, _ELEMENTS, strict=True):
        atoms.append(topology.addAtom(name, app.Element.getBySymbol(symbol), residue))
        system.addParticle(atoms[-1].element.mass)
        pairs.addParticle(*_PAIRS[symbol])

    bonds, angles, torsions = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce(), openmm.PeriodicTorsionForce()
    bonded = [(1, 2), *((carbon, atom) for carbon, attached in _ATTACHED.items() for atom in attached)]
    for carbon, atom in bonded:
        topology.addBond(atoms[carbon], atoms[atom])
        bonds.addBond(carbon, atom, *_BONDS_TO_CARBON[_ELEMENTS[atom]])
    for carbon, attached in _ATTACHED.items():
        for first, last in itertools.combinations((3 - carbon, *attached), 2):
            angles.addAngle(first, carbon, last, _TETRAHEDRAL, 400.0)
    for first, last in itertools.product(*_ATTACHED.values()):
        torsions.addTorsion(first, 1, 2, last, 3, 0.0, 0.65)
    pairs.createExceptionsFromBonds(bonded, 1 / 1.2, 0.5)
    for force in (bonds, angles, torsions, pairs):
        system.addForce(force)

    if solvent is not None:
        one_of("solvent", solvent, ["obc2"])
        born = openmm.GBSAOBCForce()
        for symbol in _ELEMENTS:
            born.addParticle(_PAIRS[symbol][0], *_BORN[symbol])
        system.addForce(born)
    return Molecule.from_openmm(system, _staggered(), topology)


def _staggered() -> np.ndarray:
    """One half along +z, and the other its image through the centre."""
    x = np.zeros((len(_NAMES), 3))
    for side, (carbon, attached) in zip((1, -1), _ATTACHED.items(), strict=True):
        x[carbon, 2] = side * _BONDS_TO_CARBON["C"][0] / 2
        for third, atom in enumerate(attached):
            turn = 2 * math.pi * third / 3
            direction = np.array([math.sqrt(8) * math.cos(turn), math.sqrt(8) * math.sin(turn), 1]) / 3
            x[atom] = x[carbon] + side * _BONDS_TO_CARBON[_ELEMENTS[atom]][0] * direction
    return x
