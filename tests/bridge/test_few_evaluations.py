"""Few coordinates, from few evaluations."""

import math

import pytest
import torch
from checks import assert_right

import neuralfe as nfe
from neuralfe.catalog import built_in, traps
from neuralfe.catalog.coupled_statistics import GaussianMixture, Regression


@pytest.mark.parametrize("entry", [built_in("example1"), traps.hidden_well()], ids=["example 1", "hidden well"])
def test_a_difference_is_right_within_its_budget(entry):
    result = nfe.free_energy(entry.system, evaluations=14_000, seed=0)
    assert_right(result, entry.exact, cap=0.02 / entry.system.beta)
    assert result.energy_evaluations + entry.system.probe_evaluations <= 14_000


def test_an_evidence_and_a_posterior_mean_meet_their_closed_forms():
    target, calls = Regression(columns=4), []
    state = nfe.State(lambda x: calls.append(len(x)) or target.energy(x), start=target.start, bounds=target.bounds)
    result = nfe.free_energy(state, evaluations=5000, seed=0, observable=lambda x: x[:, :-1])
    assert_right(result, -target.log_z, cap=0.02)
    assert sum(calls) <= 5000
    design, response = target.data
    mean = torch.linalg.solve(design.T @ design + torch.eye(4) / target.g, design.T @ response).numpy()
    assert (abs(result.average.value - mean) < 4 * result.average.stderr).all() and result.average.stderr.max() < 0.02


def test_wells_that_lie_far_apart_are_all_counted():
    target = GaussianMixture(components=3, dim=6)
    result = nfe.free_energy(target.state(), evaluations=6000, seed=0)
    assert_right(result, 0.0, cap=0.02)
    assert result.diagnostics["wells"] == 3


def test_a_normalised_start_costs_next_to_nothing_and_a_target_ends_the_job():
    def energy(x, lam):
        return (x.square() / 2 + lam * (x - 1).square()).sum(-1)

    system = nfe.System(energy, beta=1.0, start=torch.distributions.Normal(torch.zeros(2), 1.0))
    result = nfe.free_energy(system, evaluations=30_000, target_stderr=0.02, seed=0)
    assert_right(result, math.log(3) + 2 / 3, cap=0.02)
    assert result.energy_evaluations < 15_000


@pytest.mark.parametrize("evaluations", [250, 600])
def test_too_small_a_budget_says_how_much_would_do(evaluations):
    result = nfe.free_energy(Regression().state(), evaluations=evaluations, seed=0)
    assert not result.reliable and "Allow about" in result.warnings[0]
