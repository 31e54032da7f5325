import itertools
import math

import openmm
import pytest
import torch
from openmm import app

from neuralfe.molecules import Dihedral, Molecule, read_molecule
from neuralfe.molecules.bonds import bond_kind, neighbours
from neuralfe.molecules.rotors import Rotor, Turns, conformer_rotors, rotor_of


def test_a_peptide_turns_about_phi_and_psi_but_not_its_amides_or_methyls(alanine_files):
    peptide = read_molecule(alanine_files["prmtop"], alanine_files["crd"])
    assert [(rotor.base, rotor.tip) for rotor in conformer_rotors(peptide)] == [(6, 8), (8, 14)]
    assert [(rotor.base, rotor.tip) for rotor in conformer_rotors(peptide, keeping=(4, 6, 8, 14))] == [(8, 14)]


@pytest.mark.parametrize("field", ["AMOEBA", "Urey–Bradley"])
def test_other_force_fields_turn_about_the_same_bonds(field, alanine_files):
    file = app.PDBFile(str(alanine_files["pdb"]))
    amber = read_molecule(alanine_files["prmtop"], alanine_files["pdb"])
    bonded, system, springs = neighbours(amber), amber.system, openmm.HarmonicBondForce()
    for first, second in (pair for atoms in bonded for pair in itertools.combinations(atoms, 2)):
        springs.addBond(first, second, (amber.positions[first] - amber.positions[second]).norm().item(), 2e4)
    system.addForce(springs)
    if field == "AMOEBA":
        system = app.ForceField("amoeba2009.xml").createSystem(file.topology)
    for topology in (file.topology, None):
        peptide = Molecule.from_openmm(system, file.positions, topology)
        assert neighbours(peptide) == bonded
        assert [(rotor.base, rotor.tip) for rotor in conformer_rotors(peptide)] == [(6, 8), (8, 14)]


@pytest.mark.parametrize(
    ("heavy", "hydrogens", "bonds", "kinds"),
    [
        ("CCCCC", "21113", "01 12 23 34", "double single double single"),  # Pentadiene.
        ("COCO", "3010", "01 12 23", "single single double"),  # Methyl formate.
        ("CNCO", "3110", "01 12 23", "single amide double"),  # Methylformamide.
        ("OCCCCCCC", "01011111", "01 12 23 34 45 56 67 72", "double single"),  # Benzaldehyde.
    ],
)
def test_valences_tell_the_kind_of_a_bond(heavy, hydrogens, bonds, kinds):
    symbols, pairs = list(heavy), [tuple(map(int, pair)) for pair in bonds.split()]
    for atom, count in enumerate(hydrogens):
        for _ in range(int(count)):
            pairs.append((atom, len(symbols)))
            symbols.append("H")
    bonded = [{sum(pair) - atom for pair in pairs if atom in pair} for atom in range(len(symbols))]
    assert [bond_kind(bonded, symbols, *pair) for pair in pairs[: len(kinds.split())]] == kinds.split()


def test_a_ring_has_no_rotor():
    triangle_with_tail = [{1, 2}, {0, 2}, {0, 1, 3}, {2, 4}, {3}]
    assert Rotor.about(triangle_with_tail, 0, 1) is None
    assert Rotor.about(triangle_with_tail, 0, 3) is None
    assert Rotor.about(triangle_with_tail, 3, 2).side == {0, 1, 2}


def test_a_turn_adds_to_the_dihedral_and_keeps_volume(molecule, shaken):
    turns, x = Turns(conformer_rotors(molecule), molecule.atoms), shaken(molecule, paths=1)
    dihedral = Dihedral(molecule, 4, 1, 2, 7)

    def turn(y):
        return turns.turn(y.view(x.shape), torch.tensor([0]), torch.tensor([0.9], dtype=x.dtype))

    assert math.remainder((dihedral(turn(x)) - dihedral(x)).item(), 2 * math.pi) == pytest.approx(0.9)
    assert torch.func.jacrev(turn)(x.flatten()).view(x.numel(), -1).det().item() == pytest.approx(1.0)


def test_an_improper_dihedral_has_no_rotor(molecule):
    assert rotor_of(neighbours(molecule), (0, 1, 2, 3)).side == {2, 3, 6, 7}
    assert rotor_of(neighbours(molecule), (0, 1, 2, 4)) is None
