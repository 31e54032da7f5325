"""Molecules of any shape for the tests, from SMILES in Kekulé form, with round parameters of the usual size."""

import itertools
import math

import numpy as np
import openmm
from openmm import app

from neuralfe.molecules import Molecule

# Valence, covalent radius, electronegativity, σ and ε.
ELEMENTS = {
    "H": (1, 0.033, 2.2, 0.25, 0.07),
    "C": (4, 0.076, 2.5, 0.34, 0.42),
    "N": (3, 0.070, 3.0, 0.325, 0.7),
    "O": (2, 0.065, 3.4, 0.305, 0.85),
    "F": (1, 0.060, 3.6, 0.31, 0.25),
}


def parsed(smiles):
    """The symbols, and each atom's {neighbour: order}."""
    symbols, bonds, branches, rings, last, order = [], [], [], {}, None, 1

    def add(symbol, to, order=1):
        symbols.append(symbol)
        bonds.append({})
        if to is not None:
            bonds[-1][to] = bonds[to][len(bonds) - 1] = order

    for letter in smiles:
        if letter in "=#":
            order = 2 + (letter == "#")
        elif letter == "(":
            branches.append(last)
        elif letter == ")":
            last = branches.pop()
        elif letter in rings:
            other = rings.pop(letter)
            bonds[last][other] = bonds[other][last] = 1
        elif letter.isdigit():
            rings[letter] = last
        else:
            add(letter, last, order)
            last, order = len(symbols) - 1, 1
    for atom in range(len(symbols)):
        for _ in range(ELEMENTS[symbols[atom]][0] - sum(bonds[atom].values())):
            add("H", atom)
    return symbols, bonds


def built(smiles):
    symbols, bonds = parsed(smiles)
    _, radii, pulls, sigmas, depths = zip(*map(ELEMENTS.get, symbols), strict=True)
    pairs = [(a, b) for a, others in enumerate(bonds) for b in others if a < b]
    extra = [sum(others.values()) - len(others) for others in bonds]
    flat = [extra[a] == 1 or (symbols[a] == "N" and any(map(extra.__getitem__, bonds[a]))) for a in range(len(bonds))]
    system, topology = openmm.System(), app.Topology()
    residue, atoms = topology.addResidue("MOL", topology.addChain()), []
    springs, angles, torsions = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce(), openmm.PeriodicTorsionForce()
    nonbonded = openmm.NonbondedForce()
    for a, others in enumerate(bonds):
        atoms.append(topology.addAtom(f"{symbols[a]}{a}", app.Element.getBySymbol(symbols[a]), residue))
        system.addParticle(atoms[-1].element.mass)
        charge = sum(0.25 * order * (pulls[b] - pulls[a]) for b, order in others.items())
        polar = symbols[a] == "H" and symbols[min(others)] in "NO"
        nonbonded.addParticle(charge, 0.1 if polar else sigmas[a], depths[a])
        for first, last in itertools.combinations(others, 2):
            angles.addAngle(first, a, last, math.radians(180 if extra[a] == 2 else 120 if flat[a] else 109.5), 420)
        if flat[a] and len(others) == 3:
            first, second, third = others
            torsions.addTorsion(first, second, a, third, 2, math.pi, 5)
    for a, b in pairs:
        topology.addBond(atoms[a], atoms[b])
        springs.addBond(a, b, radii[a] + radii[b] - 0.017 * (bonds[a][b] - 1), 3e5)
        conjugated = (flat[a] or flat[b]) and all(flat[c] or symbols[c] == "O" for c in (a, b))
        term = (2, math.pi, 27 if bonds[a][b] == 2 else 10) if conjugated else (3, 0, 0.65)
        for first, last in itertools.product(bonds[a].keys() - {b}, bonds[b].keys() - {a}):
            if first != last and max(extra[a], extra[b]) < 2:
                torsions.addTorsion(first, a, b, last, *term)
    nonbonded.createExceptionsFromBonds(pairs, 1 / 1.2, 0.5)
    for force in (springs, angles, torsions, nonbonded):
        system.addForce(force)

    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    random, states = np.random.default_rng(0), []
    for _ in range(4):
        context.setPositions(0.3 * random.standard_normal((len(atoms), 3)))
        openmm.LocalEnergyMinimizer.minimize(context, 1.0, 1000)
        states.append(context.getState(getEnergy=True, getPositions=True))
    return Molecule.from_openmm(system, min(states, key=openmm.State.getPotentialEnergy).getPositions(), topology)
