"""Systems beyond a plain force field: restraints, boxes, nested forces, Python forces and large totals."""

import copy
import gc
import math

import numpy as np
import openmm
import pytest
import torch
from checks import assert_right
from released_systems import molecule_ring
from scipy.integrate import quad
from skeletons import built

import neuralfe as nfe
from neuralfe import molecules
from neuralfe.molecules import MolecularEnergy, Molecule, ParameterEnergy, alchemical_system, scale_charges

KT = 8.314462618e-3 * 300
BOTH = ("translation", "rotation")
needs_python_force = pytest.mark.skipif(not hasattr(openmm, "PythonForce"), reason="this OpenMM has no PythonForce")


def with_forces(*forces, molecule=None):
    molecule = molecule or molecules.dichloroethane()
    for force in forces:
        molecule.system.addForce(force)
    return Molecule.from_openmm(molecule.system, molecule.positions, molecule.topology)


def external(formula, atoms=(1,), **parameters):
    force = openmm.CustomExternalForce(formula)
    for name, value in parameters.items():
        force.addGlobalParameter(name, value)
    for atom in atoms:
        force.addParticle(atom)
    return force


def compound(formula):
    force = openmm.CustomCompoundBondForce(2, formula)
    force.addBond([0, 3])
    return force


def centroid(formula, **parameters):
    force = openmm.CustomCentroidBondForce(1, formula)
    for name, value in parameters.items():
        force.addGlobalParameter(name, value)
    force.addBond([force.addGroup(list(range(8)))])
    return force


def wrapped(force, kind=openmm.CustomCVForce):
    if kind is openmm.ATMForce:
        outer = openmm.ATMForce("u0")
        outer.addForce(force)
        for _ in range(8):
            outer.addParticle(openmm.Vec3(0, 0, 0))
        return outer
    outer = openmm.CustomCVForce("inner")
    outer.addCollectiveVariable("inner", force)
    return outer


def nested(molecule, depth=1):
    """The same energy, with every force inside a CustomCVForce."""
    forces = [copy.deepcopy(force) for force in molecule.system.getForces()]
    twin = Molecule.from_openmm(molecule.system, molecule.positions, molecule.topology)
    for force in forces:
        twin.system.removeForce(0)
        for _ in range(depth):
            force = wrapped(force)
        twin.system.addForce(force)
    return twin


def python_spring(state):
    """Between the chlorines, with a large constant that is rounded as a learned potential's is."""
    x = state.getPositions(asNumpy=True)._value.astype(np.float32)
    forces = np.zeros((8, 3))
    forces[0], forces[3] = 20 * (x[3] - x[0]), 20 * (x[0] - x[3])
    return float(np.float32(-2.6e6 + 10 * ((x[3] - x[0]) ** 2).sum())), forces


def python_wall(state):
    x, forces = state.getPositions(asNumpy=True)._value, np.zeros((8, 3))
    forces[0, 2] = -2 * max(x[0, 2] - 40, 0)
    return max(x[0, 2] - 40, 0) ** 2, forces


@pytest.mark.parametrize(
    ("force", "kept"),
    [
        (lambda: external("max(0, sqrt(x^2 + y^2 + z^2) - 30)^2"), ("rotation",)),
        (lambda: external("max(0, abs(x) - 5)^2 + max(0, abs(y) - 5)^2 + max(0, abs(z) - 5)^2"), ()),
        (lambda: external("-5e6 + 0.01 * max(0, sqrt((x - 1)^2 + y^2 + z^2) - 4)^2"), ()),
        (lambda: external("1000 * step(x^2 + y^2 + z^2 - 9)"), ("rotation",)),
        (lambda: wrapped(wrapped(external("max(0, z - 3)^2"))), ()),
        (lambda: centroid("max(0, sqrt(x1^2 + y1^2 + z1^2) - 3)^2"), ("rotation",)),
        (lambda: compound("max(0, (x2 - x1) / distance(p1, p2) - 0.9)^2"), ("translation",)),
        (lambda: compound("100 * (pointdistance(x1, y1, z1, x2, y2, z2) - 0.4)^2"), BOTH),
        (lambda: external("k * x", k=0.0), BOTH),
        pytest.param(lambda: openmm.PythonForce(python_spring), BOTH, marks=needs_python_force),
        pytest.param(lambda: openmm.PythonForce(python_wall), (), marks=needs_python_force),
    ],
)
def test_a_symmetry_is_claimed_only_if_it_holds_everywhere(force, kept, molecule):
    other = with_forces(force())
    for ends in ((molecule, other), (other, molecule)):
        assert alchemical_system(*ends, temperature=300).particles.symmetries == kept


@pytest.mark.parametrize(
    "force",
    [
        lambda: external("500 * max(0, r - radius)^2; r = sqrt(x^2 + y^2 + z^2)", radius=1.0),
        lambda: centroid("500 * max(0, sqrt((x1 - 0.4)^2 + y1^2 + z1^2) - radius)^2", radius=1.0),
    ],
)
@pytest.mark.long
def test_a_flat_bottomed_sphere_that_grows_gains_its_volume(force, short_training):
    short_training(60)

    def volume(radius):
        return radius**3 / 3 + quad(lambda r: r * r * math.exp(-500 * (r - radius) ** 2 / KT), radius, radius + 1)[0]

    system = alchemical_system(with_forces(force()), "radius", between=(1, 2), temperature=300)
    result = nfe.free_energy(system, evaluations=400_000, seed=0)
    assert_right(result, -KT * math.log(volume(2) / volume(1)), cap=0.03 * KT)


@pytest.mark.parametrize(
    "formula",
    ["k * (x - 0.1)^2 + c * y * z;", "k * r; r = d^2; d = periodicdistance(x, y, z, 1.9, c, 0)", "c * k * x * 2 + y"],
)
def test_restraints_in_a_batch_are_openmms(formula, shaken, reference, assert_agrees):
    force = external(formula, atoms=(), k=3.0)
    force.addPerParticleParameter("c")
    for atom, value in ((5, 2.0), (0, -1.0), (5, 0.5)):
        force.addParticle(atom, [value])
    molecule = with_forces(force, external("x1 * z^2", x1=4.0) if "2 + y" in formula else external("z^2"))
    x = shaken(molecule, 70)
    assert_agrees(ParameterEnergy(molecule, "k"), x, reference(molecule.system, x, k=7.0), 7.0)


@pytest.mark.long
def test_a_large_constant_is_not_rounded(molecule, short_training):
    short_training(60)
    constant = -300_000_000.7
    system = alchemical_system(molecule, with_forces(external(repr(constant))), temperature=300)
    assert_right(nfe.free_energy(system, evaluations=400_000, seed=0), constant, cap=0.03 * KT)
    assert molecules.solvation(molecule, temperature=300, solvent="gbn2").dtype == torch.float32


def boxed(lattice, depth, tails=False):
    """Two Lennard-Jones atoms. A tail is an atom on a bond, which ignores the box, and it meets nothing."""
    system, pairs, bonds = openmm.System(), openmm.NonbondedForce(), openmm.HarmonicBondForce()
    system.setDefaultPeriodicBoxVectors(*lattice)
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.55)
    pairs.setUseDispersionCorrection(False)
    for atom in range(4 if tails else 2):
        system.addParticle(40)
        pairs.addParticle(0, 0.3, depth * (atom < 2))
        if atom >= 2:
            bonds.addBond(atom - 2, atom, 0.1, 1e5)
    system.addForce(pairs)
    system.addForce(bonds)
    return Molecule.from_openmm(system, [[0, 0, 0], [0.35, 0, 0], [0, 0.1, 0], [0.35, 0, 0.1]][: 4 if tails else 2])


CUBE, SHEARED = [[1.2, 0, 0], [0, 1.2, 0], [0, 0, 1.2]], [[1.2, 0, 0], [0.5, 1.3, 0], [-0.4, 0.6, 1.15]]


@pytest.mark.parametrize("lattice", [CUBE, SHEARED])
def test_the_samplers_box_holds_each_configuration_of_whole_molecules_once(lattice):
    """Uniform draws in that box, with every atom in an image of its own, give the second virial coefficient."""
    system = alchemical_system(boxed(lattice, 0.5, True), boxed(lattice, 3.0, True), temperature=300)
    box, generator = system.particles.box, torch.Generator().manual_seed(0)
    assert box.tolist() == np.diagonal(lattice).tolist()
    heads = box * torch.rand(30_000, 2, 3, generator=generator, dtype=torch.float64)
    x = torch.cat([heads, heads + 0.1 * torch.eye(3)[:2]], 1)
    weights = (-system.energy(x + box * torch.randint(-2, 3, x.shape, generator=generator), 1.0) / KT).exp()
    error = float(weights.std()) / len(x) ** 0.5
    assert error < 0.004 and abs(weights.mean() - pair_volume(3.0, lattice) / box.prod()) < 4 * error


def pair_volume(depth, lattice):
    def excess(r):
        return 4 * math.pi * r * r * math.expm1(-4 * depth * ((0.3 / r) ** 12 - (0.3 / r) ** 6) / KT)

    return np.linalg.det(lattice) + quad(excess, 1e-3, 0.55, points=[0.27, 0.34])[0]


def test_a_box_is_declared_only_where_the_energy_repeats_with_it():
    tie = openmm.CustomBondForce("max(0, r - 2)^2")
    tie.addBond(0, 1)
    tied = with_forces(tie, molecule=boxed(CUBE, 1.0))
    assert alchemical_system(tied, tied, temperature=300).particles.box is None
    with pytest.raises(nfe.InputError, match="different periodic boxes"):
        alchemical_system(boxed(CUBE, 1.0), boxed(SHEARED, 1.0), temperature=300)


@pytest.mark.parametrize("depth", [1, 2])
def test_nested_forces_are_scaled_and_solvated_as_plain_ones(depth, shaken, reference):
    wet, dry = molecules.dichloroethane("obc2"), molecules.dichloroethane()
    x = shaken(dry)
    expected = reference(scale_charges(wet, 0.3).system, x)[0]
    assert MolecularEnergy(scale_charges(nested(wet, depth), 0.3))(x).numpy() == pytest.approx(expected)
    plain, inner = (molecules.solvation(form, temperature=300).energy(x, 1.0) for form in (dry, nested(dry, depth)))
    torch.testing.assert_close(inner, plain)
    with pytest.raises(nfe.InputError, match="already"):
        molecules.solvation(nested(wet, depth), temperature=300)


def test_the_pairs_that_openmm_ml_moves_to_a_bond_force_are_scaled(molecule):
    pairs = openmm.CustomBondForce("138.935456*chargeProd/r")
    pairs.addPerBondParameter("chargeProd")
    pairs.addBond(0, 3, [0.04])
    x = molecule.positions[None]
    with_it, without = (MolecularEnergy(scale_charges(m, 0.5))(x) for m in (with_forces(wrapped(pairs)), molecule))
    assert float(with_it - without) == pytest.approx(138.935456 * 0.01 / float((x[0, 0] - x[0, 3]).norm()))


@pytest.mark.parametrize("kind", [openmm.CustomCVForce, openmm.ATMForce])
def test_a_nested_parameter_is_varied_and_read_from_a_state(kind, molecule, tmp_path):
    spring = openmm.CustomBondForce("k * r^2")
    spring.addGlobalParameter("k", 1.0)
    spring.addBond(0, 3)
    sprung, x = with_forces(wrapped(spring, kind)), molecule.positions[None]
    expected = MolecularEnergy(molecule)(x) + 5 * (x[0, 0] - x[0, 3]).square().sum()
    torch.testing.assert_close(ParameterEnergy(sprung, "k")(x, 5.0), expected)

    context = openmm.Context(sprung.system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(x[0].numpy())
    context.setParameter("k", 5.0)
    files = tmp_path / "system.xml", tmp_path / "state.xml"
    for file, content in zip(
        files, (sprung.system, context.getState(getPositions=True, getParameters=True)), strict=True
    ):
        file.write_text(openmm.XmlSerializer.serialize(content))
    torch.testing.assert_close(MolecularEnergy(molecules.read_molecule(*files))(x), expected)


def local_python_force(scale):
    def compute(state):
        x, k = state.getPositions(asNumpy=True)._value, scale * state.getParameters()["k"]
        return k * (x**2).sum(), -2 * k * x

    return openmm.PythonForce(compute, {"k": 1.0})


@needs_python_force
def test_a_python_force_that_cannot_be_pickled_acts_as_in_openmm(molecule, shaken, reference, assert_agrees):
    molecule.system.addForce(local_python_force(3.0))
    x = shaken(molecule)
    expected = reference(molecule.system, x, k=2.0)
    energy = copy.deepcopy(ParameterEnergy(scale_charges(with_forces(local_python_force(3.0)), 1), "k"))
    gc.collect()
    assert_agrees(energy, x, expected, 2.0)


@needs_python_force
def test_what_cannot_be_done_with_a_python_force_is_explained(molecule):
    first = with_forces(local_python_force(1.0), molecule=molecule)
    assert "full strength" in scale_charges(first, 0).notes[0]
    molecule.system.removeForce(4)
    second = with_forces(local_python_force(2.0), molecule=molecule)
    with pytest.raises(nfe.InputError, match=r"was removed.*top level"):
        alchemical_system(first, second, temperature=300)
    with pytest.raises(nfe.InputError, match=r"CustomCVForce.*top level"):
        with_forces(wrapped(local_python_force(1.0)))
    with pytest.raises(nfe.InputError, match="division by zero"):
        molecules.solvation(with_forces(openmm.PythonForce(lambda state: 1 / 0)), temperature=300)


def test_the_default_dtype_may_be_float64(short_training):
    short_training(60)
    torch.set_default_dtype(torch.float64)
    try:
        system, exact = molecule_ring()
        result = nfe.free_energy(system, evaluations=600_000, seed=0)
    finally:
        torch.set_default_dtype(torch.float32)
    assert_right(result, exact, cap=0.02 * KT)


def test_jumps_keep_the_systems_dtype_whatever_the_default_is():
    torch.set_default_dtype(torch.float64)
    try:
        system = molecules.solvation(with_forces(external("x^2 + y^2 + z^2")), temperature=300)
        x = system.jump(system.unflatten(system.examples.repeat(32, 1)), torch.Generator().manual_seed(0))
    finally:
        torch.set_default_dtype(torch.float32)
    assert x.dtype == system.dtype == torch.float32


def test_a_molecule_takes_no_device_until_it_is_used(molecule, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    system = molecules.solvation(molecule, temperature=300)
    x = molecule.positions[None].float()
    before = system.energy(x, 1.0)
    assert system.energy(x.to("meta"), 1.0).is_meta
    assert system.energy.forces.kernel is not None and system.energy(x, 1.0) == before


def held(molecule, coordinate=None):
    system = molecules.solvation(molecule, temperature=300)
    if coordinate is not None:
        system = molecules.coordinate_system(molecule, coordinate, between=(0, 1), temperature=300)
    return [note.removeprefix("held as it started: ") for note in system.held]


@pytest.mark.parametrize(
    ("smiles", "expected"),
    [
        ("CCO", []),
        ("CC(=O)N(C)C", []),
        ("CC=C", []),
        ("CC1CCCCC1", []),
        ("CC(F)O", ["stereocentre C1"]),
        ("FC=CC(F)O", ["double bond C1–C2, with F0–C1–C2–C3", "stereocentre C3"]),
        ("CC1CCC(C)CC1", ["stereocentre C1", "stereocentre C4"]),
    ],
)
def test_only_what_makes_another_isomer_is_listed_as_held(smiles, expected):
    notes = held(built(smiles))
    assert len(notes) == len(expected) and all(words in note for words, note in zip(expected, notes, strict=True))


def test_a_result_says_whether_an_amide_was_cis_or_trans():
    molecule = built("CC(=O)NC")
    omega, x = molecules.Dihedral(molecule, 0, 1, 3, 4), molecule.positions.clone()
    axis = torch.nn.functional.normalize(x[3] - x[1], dim=0)
    side = [4, 8, 9, 10, 11]
    x[side] = 2 * (x[3] + ((x[side] - x[3]) @ axis)[:, None] * axis) - x[side]
    for form in (molecule, Molecule.from_openmm(molecule.system, x, molecule.topology)):
        word = "cis" if omega(form.positions[None]).cos() > 0 else "trans"
        assert held(form) == held(nested(form)) == [f"the amide bond C1–N3, with C0–C1–N3–C4 {word}"]
    assert held(molecule, omega) == []
    result = nfe.free_energy(molecules.solvation(form, temperature=300), evaluations=200_000, seed=0)
    assert f"held as it started: the amide bond C1–N3, with C0–C1–N3–C4 {word}" in str(result)
