"""The coordinates and the model, on every kind of skeleton."""

import math

import numpy as np
import pytest
import torch
from checks import assert_right
from scipy.integrate import quad
from skeletons import built

import neuralfe as nfe
from neuralfe.mcmc.initial import placed_chains
from neuralfe.mcmc.modes import find_modes, warm_up
from neuralfe.molecules import Dihedral, MolecularEnergy, read_molecule, solvation
from neuralfe.molecules.isomer import Isomer
from neuralfe.molecules.puckers import PuckerMixture
from neuralfe.molecules.solvent import solvated
from neuralfe.molecules.torsions import TorsionMixtures, waves
from neuralfe.molecules.zmatrix import ZMatrix
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run

SKELETONS = ["F", "O", "O=C=O", "C#C", "CC#CC", "C1CC1", "C1CC2CC12", "C1CC12CO2", "OC1CCOC1", "C1OC2CCC1O2"]
KT = 8.314462618e-3 * 300


@pytest.mark.parametrize("smiles", SKELETONS)
def test_the_volume_element_is_the_jacobian(smiles, shaken):
    molecule = built(smiles)
    isomer = Isomer([molecule])
    zmatrix = ZMatrix(isomer.bonded, isomer.positions)
    y, log_volume = zmatrix.internal(shaken(molecule, 1, 0.005))
    x, again = zmatrix.cartesian(y)
    torch.testing.assert_close(zmatrix.internal(x)[0], y)
    torch.testing.assert_close(again, log_volume)

    # Columns for the internal coordinates, for the translations, and for the rotations that move an atom.
    steps = 1e-6 * torch.eye(len(y), dtype=torch.float64)
    shapes = (zmatrix.cartesian(y + steps)[0] - zmatrix.cartesian(y - steps)[0]) / 2e-6
    axes = torch.eye(3, dtype=torch.float64)[:, None].expand(3, molecule.atoms, 3)
    turns = torch.linalg.cross(axes, x.expand_as(axes))[molecule.atoms == 2 :]
    orientations = 4 * math.pi if molecule.atoms == 2 else 8 * math.pi**2
    expected = torch.cat([shapes, axes, turns]).flatten(1).slogdet()[1] + math.log(orientations)
    assert log_volume.item() == pytest.approx(expected.item(), abs=1e-5)


def test_only_one_atom_of_a_rotor_has_a_free_dihedral(alanine_files):
    isomer = Isomer([read_molecule(alanine_files["prmtop"], alanine_files["crd"])])
    rows = ZMatrix(isomer.bonded, isomer.positions).dihedrals.values()
    free = [frozenset((row.back, row.parent)) for row in rows if row.side not in isomer.bonded[row.parent]]
    assert len(free) == len(set(free)) == 7


def searched(smiles):
    system = solvation(built(smiles), temperature=300)
    return system, find_modes(warm_up(placed_chains(system, Run(seed=0), 64), Budget(None)), Budget(None))


@torch.no_grad()
def test_the_model_is_normalised_and_rebuilds_from_its_layout():
    """E_q[p/q] = 1 for a second model p, which shows that q draws from the density that it reports."""
    system, wells = searched("CN1CC(O)OC1")
    x = [wells.chains.x]
    for _ in range(5):
        wells.chains.move()
        x.append(wells.chains.x)
    model, generator = system.model.fitted(system, 0, torch.cat(x)), torch.Generator().manual_seed(0)
    assert len(model.rings) == 1 and not all(model.torsions.rotors)  # The ring puckers, and the amine inverts.
    other = system.model(system, 0, **model.layout)
    other.load_state_dict(model.state_dict())
    for parameter in other.parameters():
        parameter += 0.03 * torch.randn(parameter.shape, generator=generator)
    x, log_q = other.sample(20_000, generator)
    inside = log_q.isfinite()
    assert (other.log_prob(x) - log_q)[inside].abs().quantile(0.99) < 0.01
    ratios = (model.log_prob(x) - log_q).exp()
    expected = model.sample(20_000, generator)[1].isfinite().double().mean()
    error = ratios.std() / len(x) ** 0.5
    assert error < 0.02 and abs(ratios.mean() - expected) < 4 * error


@torch.no_grad()
def test_the_mixtures_of_angles_integrate_to_one():
    grid = torch.cartesian_prod(*[torch.linspace(-math.pi, math.pi, 301)[1:]] * 2).T
    samples = 0.2 * torch.randn(2, 400, generator=torch.Generator().manual_seed(0)) + torch.tensor([0, 2.5]).repeat(200)
    torsions, ring = TorsionMixtures([True, False], 0, 8), PuckerMixture(2, 1, 0)
    torsions.spread_over(samples)
    torsions.last += 0.3
    ring.cover(samples)
    for log_density in (torsions.log_density(grid, waves(grid)), ring.log_density(grid)):
        assert log_density.exp().mean() * (2 * math.pi) ** 2 == pytest.approx(1, abs=2e-3)


@torch.no_grad()
def test_the_weights_of_water_average_to_its_partition_function():
    system, wells = searched("O")
    x, log_q = system.model.fitted(system, 0, wells.chains.x).sample(20_000, torch.Generator().manual_seed(0))
    bond = quad(lambda r: r * r * math.exp(-1.5e5 * (r - 0.098) ** 2 / KT), 0.07, 0.13)[0]
    angle = quad(lambda t: math.sin(t) * math.exp(-210 * (t - math.radians(109.5)) ** 2 / KT), 1, 3)[0]
    weights = (-system.reduced(x, torch.tensor(0.0)) - log_q).exp() / (8 * math.pi**2 * bond**2 * angle)
    error = weights.std() / len(x) ** 0.5
    assert error < 0.01 and abs(weights.mean() - 1) < 4 * error


def test_the_search_crosses_all_barriers_but_those_between_isomers():
    system, wells = searched("OC(=O)C(F)C=CF")
    molecule, x = built("OC(=O)C(F)C=CF"), system.unflatten(wells.chains.x)
    start = molecule.positions[None].float()
    acid, double, hand = (Dihedral(molecule, *atoms) for atoms in ((8, 0, 1, 2), (3, 5, 6, 7), (1, 3, 4, 5)))
    assert 0 < (acid(system.unflatten(wells.samples)).cos() > 0).sum() < len(wells.samples)
    assert (double(x).cos() * double(start).cos() > 0).all() and (hand(x) * hand(start) > 0).all()
    assert system.isomer.holds(x).all() and not system.isomer.holds(-x).any()


def test_a_diatomic_is_solvated_as_quadrature_says():
    dry = built("F")

    def log_z(molecule):
        energy = MolecularEnergy(molecule)

        def density(r):
            return r * r * math.exp(-energy(torch.tensor([[[0, 0, 0], [r, 0, 0]]], dtype=torch.float64)).item() / KT)

        return math.log(quad(density, 0.06, 0.13, epsabs=0)[0])

    result = nfe.free_energy(solvation(dry, temperature=300), evaluations=400_000, seed=0)
    assert_right(result, KT * (log_z(dry) - log_z(solvated(dry, "obc2"))), cap=0.004 * KT)
    assert result.samples.x[:, 0].sub(result.samples.x[:, 1]).mean(0).abs().max() < 0.005  # In every orientation.


@pytest.mark.long
def test_cyclohexanol_has_both_chairs(shared_data, short_training):
    """OpenMM's replica exchange gives −8.97 ± 0.04 kT, and the chair of the file alone −9.33."""
    molecule = read_molecule(*(shared_data / "freesolv" / f"cyclohexanol.{kind}" for kind in ("prmtop", "inpcrd")))
    short_training(180)
    result = nfe.free_energy(solvation(molecule, temperature=300), evaluations=1_200_000, seed=0)
    assert result.reliable and result.stderr < 0.02 * KT
    assert abs(result.delta_f / KT + 8.97) < 4 * np.hypot(result.stderr / KT, 0.04)


def test_annealing_does_not_vouch_for_a_ring():
    numbers = {"delta_f": 0, "stderr": 1, "interval": (-2, 2), "paths": 1, "ess_fraction": 1, "weight_sd": 0}
    annealed = nfe.Result(reliable=True, method="annealing", **numbers)
    assert not solvation(built("C1COCOC1"), temperature=300).describe(annealed).reliable
    assert solvation(built("C1=CC=CC=C1"), temperature=300).describe(annealed).reliable
