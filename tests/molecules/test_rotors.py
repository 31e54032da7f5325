import math

import openmm
import pytest
import torch

from neuralfe.molecules import Dihedral, read_molecule
from neuralfe.molecules.rotors import Rotor, Turns, conformer_rotors
from neuralfe.molecules.turned import TurnedEnergy, rotor_of


def test_a_peptide_turns_about_phi_and_psi_but_not_its_amides_or_methyls(alanine_files):
    peptide = read_molecule(alanine_files["prmtop"], alanine_files["crd"])
    assert [(rotor.base, rotor.tip) for rotor in conformer_rotors(peptide)] == [(6, 8), (8, 14)]
    assert [(rotor.base, rotor.tip) for rotor in conformer_rotors(peptide, keeping=(4, 6, 8, 14))] == [(8, 14)]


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


@pytest.mark.parametrize("atoms", [(0, 1, 2, 3), (6, 2, 1, 4)])
def test_the_turned_energy_is_openmms_at_that_dihedral(atoms, molecule, shaken, reference):
    spring = openmm.CustomBondForce("100 * r^2")
    spring.addBond(0, 3)
    molecule.system.addForce(spring)
    dihedral, x, lam = Dihedral(molecule, *atoms), shaken(molecule), torch.tensor(1.1, dtype=torch.float64)
    energy = TurnedEnergy(molecule, dihedral, rotor_of(molecule, dihedral))
    turned = energy.turned(x, lam)
    torch.testing.assert_close(dihedral(turned), lam.expand(len(x)))
    torch.testing.assert_close(energy(x, lam), torch.from_numpy(reference(molecule.system, turned)[0]))
    assert torch.autograd.gradcheck(lambda y: energy(y, lam), x[:1].requires_grad_(), fast_mode=True)


def test_an_improper_dihedral_has_no_rotor(molecule):
    assert rotor_of(molecule, Dihedral(molecule, 0, 1, 2, 4)) is None
