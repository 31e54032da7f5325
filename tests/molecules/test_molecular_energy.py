import copy
import dataclasses

import openmm
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from neuralfe.errors import InputError
from neuralfe.molecules import (
    MixedEnergy,
    MolecularEnergy,
    Molecule,
    ParameterEnergy,
    dichloroethane,
    read_molecule,
    scale_charges,
    solvation,
)
from neuralfe.molecules.kernel import evaluator
from neuralfe.molecules.solvent import solvated


def force_of(molecule, kind):
    return next(force for force in molecule.system.getForces() if isinstance(force, kind))


def add_spring(molecule, stiffness):
    spring = openmm.CustomBondForce("k * r^2")
    spring.addGlobalParameter("k", stiffness)
    spring.addBond(0, 3)
    molecule.system.addForce(spring)
    return molecule


def mixture(first, second, lam):
    return [(1 - lam) * a + lam * b for a, b in zip(first, second, strict=True)]


@pytest.mark.parametrize("solvent", [None, "obc2"])
@pytest.mark.parametrize(("paths", "dtype", "tolerance"), [(5, torch.float64, 1e-9), (128, torch.float32, 2e-5)])
def test_energies_and_forces_are_openmms(solvent, paths, dtype, tolerance, shaken, reference, assert_agrees):
    molecule = dichloroethane(solvent)
    energy, x = MolecularEnergy(molecule), shaken(molecule, paths).to(dtype)
    assert energy.black_box_forces == ()
    assert_agrees(energy, x, reference(molecule.system, x), tolerance=tolerance)


@pytest.mark.parametrize("solvent", [None, "obc2", "obc1", "gbn2"])
@pytest.mark.parametrize("source", ["amber", "pdb"])
def test_alanine_dipeptide_is_openmms(source, solvent, alanine_files, shaken, reference, assert_agrees):
    if source == "amber":
        molecule = read_molecule(alanine_files["prmtop"], alanine_files["crd"], solvent=solvent)
    else:
        molecule = read_molecule(alanine_files["pdb"], force_field="amber14-all.xml", solvent=solvent)
    energy, x = MolecularEnergy(molecule), shaken(molecule)
    assert any("GB" in type(force).__name__ for force in molecule.system.getForces()) == (solvent is not None)
    assert energy.black_box_forces == (("CustomGBForce",) if solvent == "gbn2" else ())
    assert_agrees(energy, x, reference(molecule.system, x))
    assert_agrees(energy.compile_forces(), x.float(), reference(molecule.system, x), tolerance=2e-5)


@pytest.mark.parametrize("periods", [1, 2, 5, 12, 13])
def test_torsions_of_any_period_and_phase_are_openmms(periods, molecule, shaken, reference, assert_agrees):
    force_of(molecule, openmm.PeriodicTorsionForce).addTorsion(3, 2, 1, 0, periods, 0.7, 40.0)
    x = shaken(molecule, size=0.03)
    assert_agrees(MolecularEnergy(molecule), x, reference(molecule.system, x))
    assert_agrees(MolecularEnergy(molecule).compile_forces(), x.float(), reference(molecule.system, x), tolerance=2e-5)


def test_born_radii_of_an_atom_inside_another_give_openmms_energy(shaken, reference):
    molecule = dichloroethane("obc2")
    force_of(molecule, openmm.GBSAOBCForce).setParticleParameters(1, -0.04, 0.3, 0.9)
    x = shaken(molecule, size=0.003)
    assert MolecularEnergy(molecule)(x).numpy() == pytest.approx(reference(molecule.system, x)[0], rel=1e-9)


@pytest.mark.parametrize("solvent", ["obc2", "obc1"])
def test_the_kernel_is_the_plain_energy_for_atoms_inside_others(solvent, molecule, shaken, assert_agrees):
    radii = torch.tensor([[0.17, 0.8], [0.3, 0.9], *[[0.12, 0.85]] * 6], dtype=torch.float64)
    energy = MolecularEnergy(solvated(dataclasses.replace(molecule, radii=radii), solvent))
    x = shaken(molecule, 11, 0.003).requires_grad_()
    expected = energy(x).detach().numpy(), -torch.autograd.grad(energy(x).sum(), x)[0].numpy()
    assert_agrees(energy.compile_forces(), x.float(), expected, tolerance=2e-5)


@pytest.mark.parametrize("solvent", ["obc2", "obc1", "hct", "gbn", "gbn2"])
@pytest.mark.parametrize("source", ["amber", "pdb"])
@pytest.mark.filterwarnings("ignore:Non-optimal GB")
def test_solvation_ends_in_the_solvent_that_openmm_builds(source, solvent, alanine_files, shaken, reference):
    files = [alanine_files["prmtop"], alanine_files["crd"]] if source == "amber" else [alanine_files["pdb"]]
    options = {} if source == "amber" else {"force_field": "amber14-all.xml"}
    dry, wet = read_molecule(*files, **options), read_molecule(*files, **options, solvent=solvent)
    x = shaken(dry, 2, 0.003)
    assert reference(solvated(dry, solvent).system, x)[0] == pytest.approx(reference(wet.system, x)[0], abs=1e-3)
    with pytest.raises(InputError, match="already"):
        solvation(wet, temperature=300)


def test_three_atoms_in_a_line_have_finite_forces(molecule):
    x = molecule.positions[None].clone()
    x[0, 0] = x[0, 1] + torch.tensor([0, 0, 0.178])
    assert torch.autograd.grad(MolecularEnergy(molecule)(x.requires_grad_()).sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("method", ["CutoffNonPeriodic", "PME"])
def test_no_force_is_left_out(method, molecule, shaken, reference, assert_agrees):
    pairs = force_of(add_spring(molecule, 300.0), openmm.NonbondedForce)
    pairs.setNonbondedMethod(getattr(pairs, method))
    pairs.setCutoffDistance(0.9)
    energy, x = MolecularEnergy(molecule), shaken(molecule, 2)
    assert energy.black_box_forces == ("NonbondedForce", "CustomBondForce")
    assert_agrees(energy, x, reference(molecule.system, x))
    assert_agrees(copy.deepcopy(energy), x, reference(molecule.system, x))


def test_a_system_of_black_boxes_alone_works(shaken, reference, assert_agrees):
    system = openmm.System()
    for _ in range(4):
        system.addParticle(12.0)
    molecule = add_spring(Molecule.from_openmm(system, torch.eye(4, 3)), 5.0)
    x = shaken(molecule)
    assert_agrees(MolecularEnergy(molecule).compile_forces(), x, reference(molecule.system, x))


def test_second_derivatives_match_finite_differences(shaken):
    molecule = dichloroethane("obc2")
    x = shaken(molecule, 1).requires_grad_()
    assert torch.autograd.gradgradcheck(MolecularEnergy(molecule), x, eps=1e-7, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize("springs", [(), (200.0, 200.0), (200.0, 500.0)])
def test_two_systems_mix_linearly(springs, shaken, reference, assert_agrees):
    first, second = dichloroethane("obc2"), scale_charges(dichloroethane("obc2"), 0.5)
    force_of(second, openmm.HarmonicBondForce).setBondParameters(0, 1, 2, 0.14, 3e5)
    force_of(second, openmm.GBSAOBCForce).setParticleParameters(0, -0.1, 0.2, 0.8)
    for end, stiffness in zip((first, second), springs, strict=False):
        add_spring(end, stiffness)
    energy, x = MixedEnergy(first, second), shaken(first)
    assert len(energy.others) == max(1, len(set(springs)))
    for lam in (0.0, 0.3, 1.0):
        expected = mixture(reference(first.system, x), reference(second.system, x), lam)
        assert_agrees(energy, x, expected, torch.tensor(lam, dtype=torch.float64))


def test_the_slope_in_lambda_is_the_difference_of_the_ends_also_when_mapped(molecule, shaken):
    energy, x = MixedEnergy(molecule, scale_charges(molecule, 0)), shaken(molecule, 3)
    lam = torch.tensor([0.1, 0.5, 0.9], dtype=torch.float64)
    slope = torch.func.vmap(torch.func.grad(lambda one, lam: energy(one[None], lam)[0], argnums=1))(x, lam)
    torch.testing.assert_close(slope, energy(x, 1.0) - energy(x, 0.0))


@pytest.mark.parametrize("solvent", [None, "obc2", "obc1"])
def test_electrostatic_energy_is_quadratic_in_the_charges(solvent, alanine_files, shaken, reference):
    molecule = read_molecule(alanine_files["prmtop"], alanine_files["crd"], solvent=solvent)
    x = shaken(molecule)
    full, none, half = (reference(scale_charges(molecule, factor).system, x)[0] for factor in (1, 0, 0.5))
    assert abs(full - none).min() > 50
    assert half - none == pytest.approx((full - none) / 4)


def test_scaling_to_zero_leaves_no_charge_and_spares_the_original():
    molecule = dichloroethane("obc2")
    neutral = scale_charges(molecule, 0)
    pairs, born = force_of(neutral, openmm.NonbondedForce), force_of(neutral, openmm.GBSAOBCForce)
    assert not any(force.getParticleParameters(atom)[0]._value for force in (pairs, born) for atom in range(8))
    assert not any(pairs.getExceptionParameters(k)[2]._value for k in range(pairs.getNumExceptions()))
    assert force_of(molecule, openmm.NonbondedForce).getParticleParameters(0)[0]._value == -0.2


@pytest.mark.parametrize(("sigma_slope", "black_boxes"), [(0, ()), (0.02, ("NonbondedForce",))])
def test_a_global_parameter_acts_as_in_openmm(sigma_slope, black_boxes, molecule, shaken, reference, assert_agrees):
    pairs = force_of(molecule, openmm.NonbondedForce)
    pairs.addGlobalParameter("k", 1.0)
    for pair in range(pairs.getNumExceptions()):
        if set(pairs.getExceptionParameters(pair)[:2]) == {0, 3}:
            pairs.addExceptionParameterOffset("k", pair, 0.1, 0, 0)
    for charge in (0.3, -0.2):
        molecule.system.addParticle(20.0)
        pairs.addParticleParameterOffset("k", pairs.addParticle(charge, 0.3, 0.5), 0.4, sigma_slope, 0)
    pairs.addGlobalParameter("fixed", 0.7)
    pairs.addParticleParameterOffset("fixed", 0, 0.1, 0.01, 0.2)
    positions = torch.cat([molecule.positions, torch.tensor([[0.6, 0, 0], [0.6, 0.4, 0]])])
    molecule = add_spring(Molecule.from_openmm(molecule.system, positions), 1.0)
    energy, x = ParameterEnergy(molecule, "k"), shaken(molecule)
    assert energy.black_box_forces == (*black_boxes, "CustomBondForce")
    for lam in (0.0, 0.3, 2.0):
        assert_agrees(energy, x, reference(molecule.system, x, k=lam), torch.tensor(lam, dtype=torch.float64))


def traced(energy, x, lam):
    def forces(x, lam):
        x = x.detach().requires_grad_()
        return -torch.autograd.grad(energy(x, lam).sum(), x)[0]

    return make_fx(forces)(x, lam)


def test_compiled_and_traced_forces_are_openmms_at_any_batch_size(molecule, shaken, reference, assert_agrees):
    neutral = scale_charges(molecule, 0)
    plain, compiled = MixedEnergy(molecule, neutral), MixedEnergy(molecule, neutral).compile_forces()
    x, lam = shaken(molecule, 301).float(), torch.tensor(0.3)
    expected = mixture(reference(molecule.system, x), reference(neutral.system, x), 0.3)
    assert_agrees(compiled, x.double(), expected, 0.3)
    assert_agrees(compiled, x, expected, lam, tolerance=2e-5)
    assert_agrees(copy.deepcopy(compiled), x, expected, lam, tolerance=2e-5)
    assert compiled(x[:0], lam).shape == (0,)
    curvatures = []
    for energy in (plain, compiled):
        graph = traced(energy, x.flip(0), 2 * lam)
        assert ("force_field" in graph.code) == (energy is compiled)
        torch.testing.assert_close(graph(x, lam), torch.tensor(expected[1]).float(), rtol=0, atol=0.1)
        curvatures.append(torch.autograd.functional.hessian(lambda y, energy=energy: energy(y, lam).sum(), x[:1]))
    torch.testing.assert_close(*curvatures)


def test_a_traced_step_follows_its_own_molecule_and_no_other(molecule, shaken, reference):
    x, lam, graphs, expected = shaken(molecule).float(), torch.tensor(0.0), [], []
    for rest in (0.14, 0.16):
        force_of(molecule, openmm.HarmonicBondForce).setBondParameters(0, 1, 2, rest, 3e5)
        graphs.append(traced(MixedEnergy(molecule, molecule).compile_forces(), x, lam))
        expected.append(torch.tensor(reference(molecule.system, x)[1]).float())
    for graph, forces in zip(graphs, expected, strict=True):
        torch.testing.assert_close(graph(x, lam), forces, rtol=0, atol=0.1)


def test_wrongly_compiled_forces_are_not_used(molecule, monkeypatch):
    monkeypatch.setattr("neuralfe.molecules.kernel._evaluate", lambda x, *tables: [x.new_full(x.shape[:1], 1e3)])
    with pytest.warns(UserWarning, match="uncompiled.*differ"):
        assert MolecularEnergy(molecule).compile_forces().kernel is None


def test_without_a_compiler_the_forces_are_the_plain_ones(molecule, monkeypatch, tmp_path, shaken, reference):
    monkeypatch.setattr("neuralfe.molecules.kernel.evaluator", evaluator.__wrapped__)
    for name in ("PATH", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    with pytest.warns(UserWarning, match="no C compiler"):
        energy = MolecularEnergy(molecule).compile_forces()
    x = shaken(molecule)
    assert energy(x.float()).numpy() == pytest.approx(reference(molecule.system, x)[0], rel=2e-5)


def test_a_vanishing_atom_is_warned_of(molecule):
    other = dichloroethane()
    pairs = force_of(other, openmm.NonbondedForce)
    for pair in range(pairs.getNumExceptions()):
        if 0 in (atoms := pairs.getExceptionParameters(pair)[:2]):
            pairs.setExceptionParameters(pair, *atoms, 0, 0.3, 0)
    with pytest.warns(UserWarning, match=r"Atoms \[0\].*soft-core"):
        MixedEnergy(molecule, other)


def test_misuse_is_explained(molecule):
    one_atom = openmm.System()
    one_atom.addParticle(1.0)
    with pytest.raises(InputError, match="8 and 1 atoms"):
        MixedEnergy(molecule, Molecule.from_openmm(one_atom, [[0, 0, 0]]))
    with pytest.raises(InputError, match=r"x\[None\]"):
        MolecularEnergy(molecule)(molecule.positions)
    with pytest.raises(InputError, match="one number"):
        MixedEnergy(molecule, molecule)(molecule.positions[None], torch.zeros(2))
    with pytest.raises(InputError, match=r"no global parameter 'lam'\. Choose one of k"):
        ParameterEnergy(add_spring(molecule, 1.0), "lam")
    force_of(molecule, openmm.HarmonicAngleForce).addAngle(0, 1, 8, 2.0, 100.0)
    with pytest.raises(InputError, match="outside 0 to 7"):
        MolecularEnergy(molecule)
