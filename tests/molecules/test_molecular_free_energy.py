"""A chain of five beads, whose free energies follow from independent draws of its internal coordinates.

The ends attract each other, which couples φ to ψ, and ψ has two wells behind barriers of 16 kT.
"""

import math

import numpy as np
import openmm
import pytest
import torch
from checks import assert_right

from neuralfe import free_energy
from neuralfe.diagnostics.audit import audit
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.errors import InputError
from neuralfe.estimators.populations import PopulationEstimate
from neuralfe.mcmc.chains import Chains
from neuralfe.mcmc.initial import first_chains, mix_wells
from neuralfe.mcmc.tempering import anneal_leg
from neuralfe.molecules import Angle, Dihedral, Distance, Molecule, alchemical_system, pmf, scale_charges
from neuralfe.molecules.profile import Scan, closed
from neuralfe.result import Estimate, Profile
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.workflow.opening import open_run

KT = 8.314462618e-3 * 300
BOND, ANGLE = (0.15, 2e4), (2.0, 300.0)  # Rest value, stiffness.
COULOMB = -138.935458 * 0.2**2


def place(bonds, angles, torsions):
    """Positions (..., 5, 3) from internal coordinates."""
    x, frame = [np.zeros((*bonds.shape[:-1], 3))], np.broadcast_to(np.eye(3), (*bonds.shape[:-1], 3, 3))
    for link in range(4):
        for axes, angle in (((1, 2), torsions[..., link - 2] * (link > 1)), ((0, 1), np.pi - angles[..., link - 1])):
            turn = np.broadcast_to(np.eye(3), frame.shape).copy()
            turn[..., axes[0], axes[0]] = turn[..., axes[1], axes[1]] = np.cos(angle)
            turn[..., axes[1], axes[0]], turn[..., axes[0], axes[1]] = np.sin(angle), -np.sin(angle)
            frame = frame @ turn
        x.append(x[-1] + bonds[..., link, None] * frame[..., 0])
    return np.stack(x, -2)


def phi_energy(phi):
    return 3.0 * (1 + np.cos(phi - 0.7))


def psi_energy(psi):
    return 20.0 * (1 + np.cos(2 * psi - 3.5))


@pytest.fixture(scope="module")
def chain():
    system, pairs = openmm.System(), openmm.NonbondedForce()
    bonds, angles, torsions = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce(), openmm.PeriodicTorsionForce()
    for atom, charge in enumerate([0.2, 0, 0, 0, -0.2]):
        system.addParticle(12 + 4 * atom)
        pairs.addParticle(charge, 0.1, 0)
    for atom in range(4):
        bonds.addBond(atom, atom + 1, *BOND)
    for atom in range(3):
        angles.addAngle(atom, atom + 1, atom + 2, *ANGLE)
    torsions.addTorsion(0, 1, 2, 3, 1, 0.7, 3.0)
    torsions.addTorsion(1, 2, 3, 4, 2, 3.5, 20.0)
    pairs.addException(0, 4, -(0.2**2), 0.27, 2.0)
    for force in (bonds, angles, torsions, pairs):
        system.addForce(force)
    return Molecule.from_openmm(system, place(np.full(4, BOND[0]), np.full(3, ANGLE[0]), np.array([3.0, 3.3])))


def drawn(count, *, phi=None, psi=None, angle=None, charged=True):
    """The distance between the ends, and the weights, of draws with φ, ψ or the first angle held."""
    random = np.random.default_rng(0)
    bonds, angles = (random.normal(rest, (KT / k) ** 0.5, (count, n)) for (rest, k), n in ((BOND, 4), (ANGLE, 3)))
    torsions = np.stack([random.permutation(np.linspace(-np.pi, np.pi, count, endpoint=False)) for _ in range(2)], -1)
    energy = 0.0
    for column, value in enumerate((phi, psi)):
        if value is not None:
            torsions[:, column] = value
    if angle is not None:
        angles[:, 0], energy = angle, ANGLE[1] / 2 * (angle - ANGLE[0]) ** 2
    x = place(bonds, angles, torsions)
    r = np.linalg.norm(x[:, 4] - x[:, 0], axis=-1)
    energy += phi_energy(torsions[:, 0]) + psi_energy(torsions[:, 1]) + 8 * ((0.27 / r) ** 12 - (0.27 / r) ** 6)
    volume = np.prod(bonds**2, -1) * np.prod(np.sin(angles), -1)
    return r, volume * np.exp(-(energy + charged * COULOMB / r) / KT)


def exact(**held):
    """The free energy in kT, up to a constant. Its own error is about 0.01."""
    return -math.log(drawn(60_000, **held)[1].mean())


def exact_distance(points):
    r, weights = drawn(1_000_000)
    return [-math.log(weights[abs(r - point) < 0.004].sum()) for point in points]


def annealed(system, points, count=1024):
    """One pass with fixed counts, as `pmf` and `anneal` make many."""
    with torch.no_grad():
        chains = first_chains(system, Run(seed=0), count, Budget(None), compiled=False)
        fractions = np.linspace(0, 1, points)
        return PopulationEstimate.along(
            fractions, anneal_leg(chains, (0, 1), (1, 1), Budget(None), 1.0, fractions[1:].tolist()).log_z
        )


def assert_matches(route, expected, largest_error):
    assert route.stderr.max() < largest_error
    assert (abs(route.delta_f - (np.array(expected) - expected[0])) < 4 * np.hypot(route.stderr, 0.01)).all()


@pytest.fixture(autouse=True)
def small(short_training):
    short_training(180)


def learned(chain, coordinate, between, unit="kJ/mol", evaluations=700_000):
    """`pmf`, in kT, with a count for its clock."""
    scan = Scan(chain, coordinate, between, 300, unit)
    result = scan.measure(open_run(scan.system, None, 0, None, evaluations))
    assert result.reliable and "learned" in result.method, result.warnings
    return Profile(
        result.profile.at, *(scan.system.beta * part for part in (result.profile.delta_f, result.profile.stderr))
    )


def picked(profile, points):
    return Profile(profile.at[points], profile.delta_f[points], profile.stderr[points])


def test_a_dihedrals_profile_counts_both_wells_of_a_slow_torsion(chain):
    profile = picked(learned(chain, Dihedral(chain, 0, 1, 2, 3), (-180, 60), "kcal/mol"), slice(None, None, 12))
    assert profile.at.tolist() == [-180, -120, -60, 0, 60]
    assert_matches(profile, [exact(phi=phi) for phi in np.radians(profile.at)], 0.04)


@pytest.mark.long
def test_a_distances_profile_is_that_of_independent_draws(chain):
    profile = picked(learned(chain, Distance(chain, 0, 4), (0.30, 0.46)), slice(None, None, 8))
    assert_matches(profile, exact_distance(profile.at), 0.04)


@pytest.mark.long
def test_a_map_holds_both_dihedrals(chain):
    twists = [Dihedral(chain, 0, 1, 2, 3), Dihedral(chain, 1, 2, 3, 4)]
    profile = learned(chain, twists, [(-180, 180), (-30, 50)], evaluations=2_000_000)
    lowest = int(profile.delta_f.argmin())
    assert profile.at.shape == (37 * 17, 2) and profile.delta_f[lowest] == 0
    profile = picked(profile, [lowest, 8, 140, 320, 500])
    assert_matches(profile, [exact(phi=phi, psi=psi) for phi, psi in np.radians(profile.at)], 0.1)


@pytest.mark.long
def test_an_angles_profile_includes_its_sine(chain):
    scan = Scan(chain, Angle(chain, 0, 1, 2), (116, 128), 300, "kJ/mol")
    expected = [exact(angle=angle) for angle in np.radians([116, 122, 128])]
    assert_matches(annealed(scan.levels(4), 3), expected, 0.03)
    assert_matches(picked(learned(chain, Angle(chain, 0, 1, 2), (116, 128)), [0, 16, 32]), expected, 0.04)


def test_turning_the_charges_off(chain, short_training):
    short_training(60)
    system = alchemical_system(chain, scale_charges(chain, 0), temperature=300)
    expected = [exact(), exact(charged=False)]
    assert system.unit == "kJ/mol"
    assert_matches(annealed(system, 2, 2048), expected, 0.02)
    result = free_energy(system, evaluations=1_000_000, seed=0)
    assert result.reliable and result.stderr < 0.005 * KT
    assert abs(result.delta_f / KT - (expected[1] - expected[0])) < 4 * np.hypot(result.stderr / KT, 0.01)


@pytest.mark.long
def test_ends_with_different_bonds_get_a_model_each(chain, short_training):
    """Free of each other, four bonds give Z ∝ (⟨r²⟩/√k)⁴."""
    forms = [Molecule.from_openmm(chain.system, chain.positions) for _ in range(2)]
    for form, (rest, k) in zip(forms, (BOND, (0.19, 8e4)), strict=True):
        form.system.removeForce(3)
        for atom in range(4):
            form.system.getForce(0).setBondParameters(atom, atom, atom + 1, rest, k)
    first, second = (4 * math.log((rest**2 + KT / k) / k**0.5) for rest, k in (BOND, (0.19, 8e4)))
    short_training(120)
    result = free_energy(alchemical_system(*forms, temperature=300), evaluations=600_000, seed=0)
    assert_right(result, KT * (first - second), cap=0.01 * KT)


def test_the_start_is_spread_over_its_conformers(molecule):
    """Without torsions and pairs, the three staggered forms and all between them are equally likely."""
    for _ in range(2):
        molecule.system.removeForce(2)
    system = alchemical_system(molecule, molecule, temperature=300, compiled=False)
    x = system.examples.repeat(256, 1)
    chains = Chains(system, Run(seed=0), x, system.between[0], system.widths, compiled=False)
    chains.leaps = 1
    with torch.no_grad():
        assert "too little time" in mix_wells(chains, Budget(1e-9))
        assert mix_wells(chains, Budget(None)) is None
    assert abs(Dihedral(molecule, 0, 1, 2, 3)(system.unflatten(chains.x)).cos().mean()) < 4 * (0.5 / 256) ** 0.5


@pytest.mark.parametrize(("seconds", "stretches"), [(1e-4, 4), (1e6, 72)])
def test_a_short_job_reports_fewer_points(seconds, stretches, chain):
    scan = Scan(chain, Dihedral(chain, 0, 1, 2, 3), (-180, 180), 300, "kJ/mol")
    assert scan._affordable_stretches(Run(seconds=seconds, device="cpu")) == stretches


@pytest.mark.parametrize(("delta_f", "reliable"), [(0.15, True), (0.5, False)])
def test_a_profile_that_does_not_close_is_not_reliable(delta_f, reliable):
    result = audit(closed(Evidence(beta=1.0, sampled=Estimate(delta_f, 0.1))))
    assert result.reliable == reliable == (not result.warnings)
    assert result.interval[0] <= 0


@pytest.mark.parametrize(("between", "closes"), [((-180, 180), True), ((400, 40), True), ((-180, 179), False)])
def test_only_whole_turns_must_close(between, closes, chain):
    assert Scan(chain, Dihedral(chain, 0, 1, 2, 3), between, 300, "kJ/mol").closes == closes


def test_a_restraint_breaks_the_symmetry_under_translation(molecule):
    assert alchemical_system(molecule, molecule, temperature=300, compiled=False).particles.symmetries
    spring = openmm.CustomExternalForce("k * (x^2 + y^2 + z^2)")
    spring.addGlobalParameter("k", 0.0)
    spring.addParticle(0)
    molecule.system.addForce(spring)
    restrained = alchemical_system(molecule, "k", between=(1, 50), temperature=300, compiled=False)
    assert restrained.particles.symmetries == ("rotation",)  # About the spring's anchor.


def test_misuse_is_explained(chain):
    bond, usual = Distance(chain, 0, 1), {"between": (0.1, 0.2), "temperature": 300}
    for coordinate, change, message in [
        (bond, {"between": (0, 0.2)}, "strictly inside"),
        (Angle(chain, 0, 1, 2), {"between": (90, 180)}, "between 0 and 180"),
        (bond, {"between": (0.1, 0.1)}, "two different"),
        (bond, {"between": 3}, "two different"),
        (bond, {"temperature": -1}, "kelvin"),
        (bond, {"unit": "eV"}, "kcal/mol"),
        (lambda x: x, {}, "give a Distance"),
    ]:
        with pytest.raises(InputError, match=message):
            pmf(chain, coordinate, **usual | change)
    with pytest.raises(InputError, match="give a Molecule"):
        alchemical_system(chain, 0.5, temperature=300)
