import numpy as np
import openmm
import pytest

from neuralfe.errors import InputError
from neuralfe.molecules import Angle, Dihedral, Distance


@pytest.mark.parametrize(
    ("kind", "formula", "atoms"),
    [
        (Distance, "distance(p1, p2)", (7, 0)),
        (Angle, "angle(p1, p2, p3)", (4, 1, 3)),
        (Dihedral, "dihedral(p1, p2, p3, p4)", (0, 1, 2, 6)),
    ],
)
def test_values_and_gradients_are_openmms(kind, formula, atoms, molecule, shaken, reference, assert_agrees):
    system, force = openmm.System(), openmm.CustomCompoundBondForce(len(atoms), formula)
    for _ in range(molecule.atoms):
        system.addParticle(1.0)
    force.addBond(atoms)
    system.addForce(force)
    x = shaken(molecule, 50, size=0.2)
    assert_agrees(kind(molecule, *atoms), x, reference(system, x))


def test_names_and_indices_mean_the_same_atoms(molecule):
    twist = Dihedral(molecule, "cl1", "DCE1:C1", "1:C2", "3")
    assert twist.indices == (0, 1, 2, 3)
    assert abs(twist(molecule.positions[None]).item()) == pytest.approx(np.pi)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        ((0, 8), "index 8 is out of range.*0 to 7"),
        ((0, "-1"), "index -1 is out of range"),
        ((0, "CA"), r"No atoms are named 'CA'.*DCE1:CL1 \(0\)"),
        ((0, 1.5), "is no atom"),
        ((0, "CL1"), "2 different atoms"),
        ((0, 1, 2), "2 different atoms"),
    ],
)
def test_wrong_atoms_are_explained(atoms, message, molecule):
    with pytest.raises(InputError, match=message):
        Distance(molecule, *atoms)


def test_an_ambiguous_name_lists_its_atoms(molecule):
    list(molecule.topology.atoms())[5].name = "H11"
    with pytest.raises(InputError, match=r"2 atoms are named 'H11'.*\(4\).*\(5\)"):
        Distance(molecule, 0, "H11")
