"""One stiff well, from few evaluations."""

import math

import numpy as np
import pytest
import torch
from checks import assert_right

import neuralfe as nfe
from neuralfe.catalog.crystals import cubic_ice, lennard_jones
from neuralfe.estimators.windows import through_windows
from neuralfe.exact.quadrature import log_partition
from neuralfe.geometry.lattice import Lattice
from neuralfe.windows.estimator import Windows
from neuralfe.windows.model import Harmonic
from neuralfe.workflow.opening import open_run
from neuralfe.workflow.plan import plan
from neuralfe.workflow.run import run_methods

TURN = torch.linalg.qr(torch.randn(40, 40, generator=torch.Generator().manual_seed(0), dtype=torch.float64))[0]


def floating(solid, energy=None):
    return nfe.State(
        energy or solid.energy, start=solid.sites, beta=solid.beta, box=solid.side, symmetries="translation"
    )


def turned(well, start=0.0):
    """Forty copies of a well along skew axes, and the exact F."""
    state = nfe.State(lambda x: well(x @ TURN).sum(-1), start=torch.full((40,), start).double() @ TURN.T)
    return state, -40 * log_partition(well, -12, 12)


def by_windows(state, *, evaluations, seed, observable=None):
    """Even where `free_energy` would choose another method."""
    run = open_run(state, None, seed, "cpu", evaluations)
    run.costly = True
    return run_methods([Windows(state, run, run.evaluations_left, observable, required=True)], state, run)


def test_ice_meets_its_published_free_energy_within_its_budget():
    ice, sizes = cubic_ice(), []
    state = floating(ice, lambda x: sizes.append(len(x)) or ice.energy(x))
    result = nfe.free_energy(state, evaluations=3000, seed=0)
    assert_right(result, 64 * ice.published / ice.beta, cap=0.03 / ice.beta)
    assert sum(sizes) <= 3000 and max(sizes) <= 16
    assert result.diagnostics["translations"] == 32
    assert result.diagnostics["per_atom"] == pytest.approx(result.delta_f / 64)
    assert result.stderr < result.cross_checks["without control variates"].stderr / 2


def test_pinning_an_atom_takes_away_the_volume_per_atom_and_needs_no_box():
    ice = cubic_ice()
    state = nfe.State(lambda x: ice.energy(torch.cat([0 * x[:, :1], x], 1)), start=ice.sites[1:], beta=ice.beta)
    exact = (64 * ice.published + math.log(ice.side**3 / 64)) / ice.beta
    assert_right(nfe.free_energy(state, evaluations=3500, seed=0), exact, cap=0.04 / ice.beta)


@pytest.mark.parametrize(
    "well",
    [lambda y: y**2 / 2 + y**3 / 6 + y**4 / 12, lambda y: y**4 / 4 - y**2 / 2],
    ids=["skew", "unstable when cold"],
)
@pytest.mark.parametrize("solve", [by_windows, nfe.free_energy])
def test_a_well_in_many_dimensions_meets_its_quadrature(well, solve):
    state, exact = turned(well)
    result = solve(state, evaluations=8000, seed=0, observable=lambda x: well(x @ TURN).mean(-1))
    assert_right(result, exact, cap=0.2)
    y = torch.linspace(-12, 12, 4001, dtype=torch.float64)
    assert abs(result.average.value - (-well(y)).softmax(0) @ well(y)) < 4 * result.average.stderr < 0.1


def test_a_second_well_is_not_passed_over():
    state, _ = turned(lambda y: 3 * (y**2 - 2) ** 2, start=1.4)
    result = by_windows(state, evaluations=8000, seed=0)
    assert not result.reliable and any("another well" in warning for warning in result.warnings)
    assert not nfe.free_energy(state, evaluations=8000, seed=0).reliable


def test_a_crystal_that_melts_gets_no_answer_and_no_more_evaluations():
    result = nfe.free_energy(floating(lennard_jones(2, kt=15.0)), evaluations=20_000, seed=0)
    assert math.isnan(result.delta_f) and not result.reliable and "melts" in result.warnings[0]
    assert result.energy_evaluations < 5000


@pytest.mark.parametrize("evaluations", [200, 400, 600])
def test_too_small_a_budget_is_flagged_with_one_that_would_do(evaluations):
    result = nfe.free_energy(floating(lennard_jones(2)), evaluations=evaluations, seed=0)
    assert not result.reliable and "Allow about" in result.warnings[0]


def test_forces_that_miss_a_jump_in_the_energy_are_not_used_as_control_variates():
    solid = cubic_ice()

    def stepped(x):
        return solid.energy(x) + 0.05 / solid.beta * (40 * (x - x[:, :1])).floor().remainder(2).sum((1, 2))

    assert not nfe.free_energy(floating(solid, stepped), evaluations=1500, seed=0).cross_checks
    assert nfe.free_energy(floating(solid), evaluations=1500, seed=0).cross_checks


def test_translations_that_the_energy_does_not_share_are_not_used():
    solid = lennard_jones(2, kt=0.5)

    def alloy(x):
        return solid.energy(x) + 100 * (x[:, 0] - x[:, 1] - solid.sites[0] + solid.sites[1]).square().sum(-1)

    assert nfe.free_energy(floating(solid, alloy), evaluations=800, seed=0).diagnostics["translations"] == 1


def test_a_lattice_knows_its_translations_and_averages_over_them():
    ice = cubic_ice()
    cell = ice.side * torch.eye(3).double()
    lattice = Lattice.without_translations(ice.sites, cell).with_translations(None)
    assert len(lattice.moves) == 32 and len(lattice.basis) == 2
    assert len(Lattice.without_translations(ice.sites[1:], cell).with_translations(None).moves) == 1
    matrix = torch.randn(192, 192, generator=torch.Generator().manual_seed(0)).double()
    axes = (3 * lattice.moves[..., None] + torch.arange(3)).flatten(1)
    assert torch.allclose(lattice.average(matrix), torch.stack([matrix[move][:, move] for move in axes]).mean(0))


def test_the_harmonic_model_is_a_normalised_gaussian():
    covariance = torch.tensor([[2.0, 0.8], [0.8, 0.5]], dtype=torch.float64)
    state = nfe.State(lambda x: x.square().sum(-1), start=torch.zeros(2).double())
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(500, 2, generator=generator).double() @ torch.linalg.cholesky(covariance).T + 1
    draws, log_q = Harmonic.fitted(state, 0, x).sample(10, generator)
    assert torch.allclose(log_q, torch.distributions.MultivariateNormal(x.mean(0), x.T.cov()).log_prob(draws))


def test_windows_give_honest_errors_with_and_without_control_variates():
    """The gap is c·x in a unit Gaussian, so ΔF = −c²/2, and x + λc has a mean of 0."""
    rng, lams, scores = np.random.default_rng(0), np.linspace(0, 1, 4), []
    for _ in range(60):
        noise = rng.normal(size=(8, 2, 150))
        series = [np.stack([2 * (z - 2 * lam), z + 0.5 * other], 1) for (z, other), lam in zip(noise, lams.repeat(2))]  # noqa: B905
        estimates = [through_windows(lams, [part[:, :columns] for part in series]).estimate for columns in (1, 2)]
        scores.append([(estimate.delta_f + 2) / estimate.stderr for estimate in estimates])
    assert estimates[1].stderr < 0.6 * estimates[0].stderr
    assert np.abs(np.mean(scores, 0)).max() < 0.5 and np.abs(np.std(scores, 0) - 1).max() < 0.3


def test_a_change_of_a_crystal_is_the_difference_of_its_two_ends():
    """Scaling a harmonic solid by 1 + λ changes each of its 3(N − 1) modes by ½ ln 2."""
    solid = lennard_jones(2)

    def energy(x, lam):
        return 200 * (1 + lam) * (x - solid.sites - (x - solid.sites).roll(1, 1)).square().sum((1, 2))

    system = nfe.System(energy, beta=1.0, start=solid.sites, box=solid.side, symmetries="translation")
    result = nfe.free_energy(system, evaluations=system.probe_evaluations + 3000, seed=0)
    assert result.reliable and result.delta_f == pytest.approx(93 / 2 * math.log(2), abs=1e-6)


def test_a_lattice_that_freezes_into_a_distortion_is_not_answered_as_itself():
    """Each bond of a simple cubic lattice prefers either of two lengths, so its translations break when it is cold."""
    sites = torch.cartesian_prod(*[torch.arange(2.0).double()] * 3)

    def energy(x):
        u = (x - sites).reshape(-1, 2, 2, 2, 3)
        squares = torch.stack([(u - u.roll(1, axis)).square() for axis in (1, 2, 3)], 1)
        return (1.6e5 * (squares - 0.01).square()).flatten(1).sum(-1)

    state = nfe.State(energy, start=sites, box=2.0, symmetries="translation")
    result = nfe.free_energy(state, evaluations=4000, seed=0)
    assert not result.reliable and "distortion" in result.warnings[0]


def test_a_gas_is_passed_on_to_the_other_methods_and_a_crystal_is_not():
    start = 2 * torch.rand(8, 3, generator=torch.Generator().manual_seed(0))
    gas = nfe.State(lambda x: 0 * x.sum((1, 2)), start=start, box=2.0, symmetries="translation")
    for state, solid in ((gas, False), (floating(lennard_jones(2)), True)):
        run = open_run(state, None, 0, "cpu")
        first, *others = plan(state, run)
        assert isinstance(first, Windows) and others
        assert first.prepare(run.budget) == solid
