"""Means over Euler's chain, against Gaussian integrals and transition matrices."""

import math

import pytest
import torch
from checks import assert_right
from scipy.special import log_ndtr

import neuralfe as nfe
from neuralfe.catalog import built_in, rare_events


def free(dim=1, steps=10, **costs):
    """X at t = 1 is a standard normal."""
    return nfe.PathFunctional(
        lambda x, t: x.new_zeros(len(x)), beta=2.0, start=torch.zeros(dim), duration=1.0, steps=steps, **costs
    )


def only_where(holds):
    return lambda x: torch.where(holds(x), 0.0, math.inf)


def quadratic(dim):
    """A moving trap with quadratic costs. The path is a Gaussian vector, so Z is a determinant."""
    steps, dt, beta = 12, 0.05, 4.0
    system = nfe.PathFunctional(
        lambda x, t: (x - t).square().sum(-1),
        beta=beta,
        start=torch.full((dim,), 0.3),
        duration=steps * dt,
        steps=steps,
        running_cost=lambda x, t: 5 * t * x.square().sum(-1),
        terminal_cost=lambda x: 6 * (x - 2).square().sum(-1),
    )
    k = torch.arange(steps + 1.0).double()
    decay = ((1 - 2 * dt) ** (k[:, None] - k)).tril()
    mean = decay @ torch.where(k > 0, 2 * dt * (k - 1) * dt, 0.3) - 2 * (k == steps)
    weights = torch.where(k < steps, 5 * k * dt * dt, 6.0).sqrt()
    root = weights[:, None] * decay[:, 1:] * math.sqrt(2 * dt / beta)
    matrix, mean = torch.eye(steps + 1) + 2 * root @ root.T, weights * mean
    return system, dim * float(torch.logdet(matrix) / 2 + mean @ torch.linalg.solve(matrix, mean)) / beta


def test_the_catalogs_chains_have_the_values_of_another_grid():
    assert -2 * built_in("steered-well").exact == pytest.approx(-8.55621, abs=1e-4)
    assert -20 * built_in("crossing").exact == pytest.approx(-21.294, abs=2e-3)


@pytest.mark.parametrize("dim", [1, 2])
def test_the_grid_gives_the_gaussian_integral_and_a_control_of_low_variance(dim):
    system, exact = quadratic(dim)
    solution = nfe.solve_pde(system)
    assert solution.delta_f == pytest.approx(exact, abs=2e-3) and solution.grid_error < 0.02
    assert solution.value(system.examples)[0] == pytest.approx(exact, abs=2e-3)
    paths = nfe.simulate(system, solution.sampler().control, paths=4000, seed=0)
    weights = (paths.log_weight + system.beta * exact).exp()
    assert abs(weights.mean() - 1) < 4 * weights.std() / len(weights) ** 0.5 < 0.06


def test_the_grid_follows_a_stop():
    entry = rare_events.crossing(beta=8.0, steps=60)
    assert nfe.solve_pde(entry.system).log_z == pytest.approx(-8 * entry.exact, abs=3e-3)


def test_the_ansatz_learns_a_rare_cost_from_a_higher_temperature():
    system, exact = quadratic(1)
    basis = nfe.Basis.fields(lambda x, t: torch.stack([x**p * t**q for p in range(2) for q in range(3)], 1))
    fit = nfe.fit_ansatz(system, basis, paths=4000, iterations=5, heat=8, seed=0)
    assert_right(nfe.estimate(fit.sampler, paths=8000, seed=0), exact, cap=0.004)


def test_costs_along_the_path_and_at_its_end_in_three_dimensions(short_training):
    short_training(150)
    system, exact = quadratic(3)
    result = nfe.free_energy(system, seed=0)
    assert_right(result, exact, cap=0.002)
    assert result.log_z == pytest.approx(-4 * result.delta_f) and "ln Z" in str(result)


def test_a_barrier_that_no_plain_path_crosses_in_time(short_training, tmp_path):
    short_training(100)
    entry = rare_events.crossing(beta=10.0, steps=60)
    sampler = nfe.train(entry.system, seed=0, out=tmp_path)
    assert_right(nfe.estimate(nfe.load(tmp_path, entry.system), paths=10_000, seed=1), entry.exact, cap=0.005)
    x = nfe.simulate(entry.system, sampler.control, paths=64, seed=0).x[..., 0]
    arrived = x[:-1] >= 1
    assert arrived.any() and (x.diff(dim=0)[arrived] == 0).all()
    with pytest.raises(nfe.InputError, match="different system"):
        nfe.load(tmp_path, rare_events.crossing(beta=10.0, steps=61).system)


def test_both_routes_to_an_event_are_counted(short_training):
    short_training(200)
    result = nfe.free_energy(free(terminal_cost=only_where(lambda x: x[:, 0].abs() > 4.5)), seed=0)
    assert_right(result, -(math.log(2) + log_ndtr(-4.5)) / 2, cap=0.02)


def test_a_control_that_takes_only_one_of_two_routes_is_flagged(short_training):
    short_training(200)
    system = free(terminal_cost=only_where(lambda x: x[:, 0] > 4.5))
    sampler = nfe.train(system, seed=0)
    system.terminal_cost = only_where(lambda x: x[:, 0].abs() > 4.5)
    result = nfe.estimate(sampler, paths=10_000, seed=0)
    assert not result.reliable and "second control" in result.warnings[0]


def test_an_event_that_is_never_reached_has_no_estimate(short_training):
    short_training(5)
    result = nfe.free_energy(free(terminal_cost=only_where(lambda x: x[:, 0] > 1e4)), seed=0)
    assert not result.reliable and math.isnan(result.log_z) and result.stderr == math.inf
    assert "did not reach it" in result.warnings[0] and result.interval == (-math.inf, math.inf)


def test_evaluations_are_kept_to():
    calls, (system, exact) = [], quadratic(1)
    energy, system.energy = system.energy, lambda x, t: calls.append(len(x)) or energy(x, t)
    result = nfe.free_energy(system, evaluations=600_000, seed=0)
    assert_right(result, exact, cap=0.02)
    assert sum(calls) <= 600_000


@pytest.mark.parametrize(
    ("costs", "words"),
    [
        ({}, "Z is 1"),
        ({"terminal_cost": lambda x: x}, "one entry a path"),
        ({"terminal_cost": lambda x: x[:, 0] > 0}, "must return numbers"),
        ({"terminal_cost": lambda x: x[:, 0], "stop": lambda x: x[:, 0]}, "True or False"),
        ({"running_cost": lambda x: x[:, 0]}, "raised TypeError"),
        ({"terminal_cost": lambda x: (x[:, 0] - 5).log()}, "NaN"),
    ],
)
def test_bad_costs_are_named(costs, words):
    with pytest.raises(nfe.InputError, match=words):
        free(**costs)


@pytest.mark.parametrize("call", [nfe.anneal, nfe.jarzynski, nfe.thermodynamic_integration, nfe.fluctuation_theorem])
def test_what_needs_an_equilibrium_refuses_a_functional(call):
    with pytest.raises(nfe.InputError, match="has none"):
        call(free(terminal_cost=lambda x: x[:, 0]))
