"""Likelihoods and energies that give values alone."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from checks import assert_right
from scipy import special, stats
from torch.distributions import Gamma, Normal

import neuralfe as nfe


def valley(x):
    """Normalised, and far inside the prior of `wide`."""
    return -(x[0] ** 2 + ((x[1] - x[0] ** 2 / 2) / 0.3) ** 2) / 2 - math.log(2 * math.pi * 0.3)


def wide(u):
    return 60 * u - 30


def test_the_eighteen_peaks_of_the_egg_box_are_found():
    def log_likelihood(x):
        return (2 + np.cos(x[0] / 2) * np.cos(x[1] / 2)) ** 5

    grid = (np.arange(2000) + 0.5) / 2000 * 10 * math.pi
    exact = special.logsumexp(log_likelihood(np.meshgrid(grid, grid))) - 2 * math.log(2000)
    posterior = nfe.Posterior.from_unit_cube(log_likelihood, lambda u: 10 * math.pi * u, 2)
    result = nfe.free_energy(posterior, evaluations=80_000, seed=0)
    assert_right(result, -exact, 0.03)
    assert result.diagnostics["wells"] == 18


def test_a_unit_cube_gives_the_evidence_within_its_calls():
    calls = []
    posterior = nfe.Posterior.from_unit_cube(lambda x: calls.append(1) or valley(x), wide, 2)
    result = nfe.free_energy(posterior, evaluations=40_000, seed=0)
    assert_right(result, 2 * math.log(60), 0.01)
    assert 32_000 < len(calls) <= 40_000
    assert result.draws(4000, seed=0)["x"].mean(0) == pytest.approx([0, 0.5], abs=0.08)


def test_a_likelihood_of_one_point_gets_numpy_values_by_name():
    def log_likelihood(p):
        assert isinstance(p["rate"], float) and p["w"].shape == (2,)
        return 3 * math.log(p["rate"]) - p["rate"] - p["w"] @ p["w"] / 2

    prior = {"rate": Gamma(2.0, 1.0), "w": Normal(0.0, 1.0).expand([2])}
    result = nfe.free_energy(nfe.Posterior(log_likelihood, prior, vectorized=False), evaluations=50_000, seed=0)
    assert_right(result, -math.log(24 / 32 / 2), 0.005)


def test_walls_plateaus_and_stray_nans_are_handled_and_said():
    def log_likelihood(x):
        if int(abs(x[0]) * 1e9) % 2000 == 0:
            return math.nan
        return -1e300 if x[0] < 0.3 else math.log(4.0) if x[1] > 0.75 else 0.0

    result = nfe.free_energy(nfe.Posterior.from_unit_cube(log_likelihood, lambda u: u, 2), evaluations=80_000, seed=0)
    assert_right(result, -math.log(0.7 * 1.75), 0.01)
    assert all(words in str(result) for words in ("is 0 on about", "has a plateau", "was NaN"))


def test_a_likelihood_that_is_often_nan_is_not_reliable():
    posterior = nfe.Posterior.from_unit_cube(lambda x: np.log(x[0]), lambda u: 2 * u - 1, 1)
    result = nfe.free_energy(posterior, evaluations=5000, seed=0)
    assert not result.reliable and "return -inf there" in result.warnings[-1]


@pytest.mark.parametrize(
    "log_likelihood", [lambda x: -50 * (x[0] - 9) ** 2, lambda x: x[0] ** 2 / 2 - abs(x[0]) / 1.7], ids=["all", "1%"]
)
def test_a_posterior_beyond_the_reach_of_the_cube_is_not_reliable(log_likelihood):
    posterior = nfe.Posterior.from_unit_cube(log_likelihood, special.ndtri, 1)
    result = nfe.free_energy(posterior, evaluations=20_000, seed=0)
    assert not result.reliable and "cube's edge" in result.warnings[-1]


def test_a_periodic_axis_and_a_transform_that_names_its_values():
    def transform(u):
        return {"phase": 2 * math.pi * u[0], "mu": special.ndtri(u[1])}

    posterior = nfe.Posterior.from_unit_cube(
        lambda p: (30 * math.cos(p["phase"]) + p["mu"], "blob"), transform, 2, periodic=[0]
    )
    result = nfe.free_energy(posterior, evaluations=12_000, seed=0)
    assert_right(result, -math.log(special.i0(30)) - 0.5, 0.01)
    assert list(result.draws(5)) == ["phase", "mu"]


def test_a_pool_changes_nothing_but_where_the_calls_are_made(tmp_path):
    def noted(x):
        (tmp_path / str(os.getpid())).touch()
        return valley(x)

    with ThreadPoolExecutor(2) as threads:
        posteriors = [nfe.Posterior.from_unit_cube(noted, wide, 2, pool=pool) for pool in (None, 2, threads)]
        assert len({nfe.free_energy(one, evaluations=5000, seed=0).log_z for one in posteriors}) == 1
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    ("arguments", "options", "said"),
    [
        ((lambda x: 1 / 0, wide, 2), {}, "raised ZeroDivisionError at"),
        ((lambda x: 1 / 0, wide, 2), {"pool": 2}, "raised ZeroDivisionError at"),
        ((lambda x: x, wide, 2), {}, "one number"),
        ((lambda x: None, wide, 2), {}, "one number"),
        ((lambda x: np.random.default_rng().normal(), wide, 2), {}, "must not be random"),
        ((valley, lambda u: u[5], 2), {}, "prior_transform raised IndexError"),
        ((valley, wide, 0), {}, "ndim"),
        ((valley, wide, 2), {"periodic": [2]}, "from 0 to 1"),
        ((valley, wide, 2), {"pool": "many"}, "number of processes"),
    ],
)
def test_mistakes_are_named(arguments, options, said):
    with pytest.raises(nfe.InputError, match=said):
        nfe.Posterior.from_unit_cube(*arguments, **options)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_black_box_without_forces_is_a_state(vectorized):
    calls = []

    def energies(x):
        calls.append(x.size // 2)
        return -valley(x.T)

    energy = nfe.black_box(energies, forces=False, vectorized=vectorized)
    state = nfe.State(lambda x: energy(x) + 2.0, start=torch.ones(2).double())
    assert_right(nfe.free_energy(state, evaluations=40_000, seed=0), 2.0, 0.01)
    assert sum(calls) <= 40_000


def test_a_black_box_without_forces_is_a_system():
    energy = nfe.black_box(lambda x, lam: (1 + 3 * lam) * np.abs(x).sum(-1), forces=False)
    system = nfe.System(energy, beta=1.0, start=torch.ones(2).double())
    assert_right(nfe.free_energy(system, evaluations=80_000, seed=0), 2 * math.log(4), 0.01)


def test_a_black_box_with_forces_may_take_one_configuration_in_a_pool():
    energy, x = nfe.black_box(lambda x: (x @ x / 2, -x), vectorized=False, pool=2), torch.randn(5, 3).requires_grad_()
    assert torch.allclose(torch.autograd.grad(energy(x).sum(), x)[0], x)


@pytest.mark.parametrize("form", ["array", "dict"])
def test_given_draws_and_a_log_density_give_the_evidence(form):
    noise = np.random.default_rng(0)
    rate, mu = noise.gamma(3.0, size=2000), noise.normal(size=2000)

    def log_density(rate, mu):
        return stats.gamma.logpdf(rate, 3.0) + stats.norm.logpdf(mu) + 7

    if form == "array":
        draws, bounds, function = np.stack([rate, mu], 1), ([0, None], None), lambda x: log_density(*x.numpy().T)
    else:
        draws, bounds, function = {"rate": rate, "mu": mu}, {"rate": (0, None)}, lambda p: log_density(**p)
    result = nfe.free_energy(nfe.Posterior.from_draws(draws, function, bounds=bounds), evaluations=10_000, seed=0)
    assert_right(result, -7.0, 0.01)
    assert not result.warnings


def test_given_draws_with_a_forgotten_bound_or_a_derived_quantity_are_told_so():
    half = np.abs(np.random.default_rng(0).normal(size=2000))
    posterior = nfe.Posterior.from_draws({"sd": half}, lambda p: -(p["sd"] ** 2) / 2)
    result = nfe.free_energy(posterior, evaluations=5000, seed=0)
    assert not result.reliable and "give it in `bounds`" in result.warnings[-1]
    with pytest.raises(nfe.InputError, match="does not depend on 'variance'"):
        nfe.Posterior.from_draws({"sd": half, "variance": half**2}, lambda p: -(p["sd"] ** 2) / 2)


def test_given_draws_that_missed_a_mode_are_told_so():
    def log_likelihood(p):
        return Normal(torch.tensor([-3.0, 3.0]), 0.2).log_prob(p["mu"][:, None]).logsumexp(-1)

    posterior = nfe.Posterior(log_likelihood, {"mu": Normal(0.0, 3.0)})
    one_mode = {"mu": np.random.default_rng(0).normal(2.99, 0.2, 1000)}
    result = nfe.free_energy(posterior.with_draws(one_mode), evaluations=20_000, seed=0)
    assert_right(result, -math.log(2 * stats.norm.pdf(3, scale=math.sqrt(9.04))), 0.01)
    assert "of 'mu'. They have missed a mode" in result.warnings[0]


@pytest.mark.parametrize(
    ("draws", "said"),
    [
        ({"other": np.ones(50)}, "must hold 'rate'"),
        ({"rate": np.ones((50, 4))}, "must hold 'rate'"),
        ({"rate": np.linspace(-1, 1, 50)}, "'rate' are NaN, or lie outside"),
        ({"rate": np.ones(3)}, "at least 20"),
        ("draws.csv", "Give ArviZ data"),
    ],
)
def test_draws_that_do_not_fit_are_refused(draws, said):
    with pytest.raises(nfe.InputError, match=said):
        nfe.Posterior(lambda p: -p["rate"], {"rate": Gamma(2.0, 1.0)}).with_draws(draws)


def test_random_steps_on_a_nearly_flat_torus_keep_their_digits():
    energy = nfe.black_box(lambda x: 0.3 * np.cos(x).sum(-1), forces=False)
    state = nfe.State(energy, start=torch.ones(3, dtype=torch.float64), box=2 * math.pi)
    result = nfe.free_energy(state, evaluations=60_000, seed=0)
    assert_right(result, -3 * math.log(2 * math.pi * special.i0(0.3)), 0.003)
