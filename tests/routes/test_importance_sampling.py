"""Few coordinates, from few evaluations."""

import math

import numpy as np
import pytest
import torch
from checks import assert_right

import neuralfe as nfe
from neuralfe.catalog import built_in, traps
from neuralfe.catalog.coupled_statistics import GaussianMixture, Regression
from neuralfe.diagnostics.cliffs import narrows, steepest_cliff


@pytest.mark.parametrize("entry", [built_in("example1"), traps.hidden_well()], ids=["example 1", "hidden well"])
def test_a_difference_is_right_within_its_budget(entry):
    result = nfe.free_energy(entry.system, evaluations=5000, seed=0)
    assert_right(result, entry.exact, cap=0.02 / entry.system.beta)
    assert result.energy_evaluations + entry.system.probe_evaluations <= 5000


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


def test_forces_show_where_samples_stop_short_of_a_funnels_neck():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(4000, 6))
    x = np.concatenate([2 * z[:, :1], z[:, 1:] * np.exp(z[:, :1])], 1)
    first = z[:, :1] / 2 + (5 - np.square(z[:, 1:]).sum(1, keepdims=True)) / 2
    gradients = np.concatenate([first, z[:, 1:] * np.exp(-z[:, :1])], 1)
    whole, kept = np.full(4000, 1 / 4000), z[:, 0] > -1.65
    assert steepest_cliff(x, gradients, whole).sigmas < 4
    cliff = steepest_cliff(x[kept], gradients[kept], whole[kept] / whole[kept].sum())
    assert cliff.axis == 0 and cliff.sigmas > 8 and 0.025 < cliff.missing < 0.1
    assert narrows(gradients, whole) and not narrows(z, whole)
