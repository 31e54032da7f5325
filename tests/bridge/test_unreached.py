"""The measurements behind the allowance for unreached mass, against closed forms."""

import math

import pytest
import torch

import neuralfe as nfe
from neuralfe.bridge.relaxation import Relaxation
from neuralfe.bridge.umbrella import mass_above_cap
from neuralfe.mcmc.initial import placed_chains
from neuralfe.mcmc.wells import Well
from neuralfe.models.gaussian import Gaussian
from neuralfe.runtime.run import Run


def unit_gaussian(centre=0.0):
    state = nfe.State(lambda x: (x - centre).square().sum(-1) / 2, start=torch.zeros(1).double())
    return state, Gaussian(state, 1, tails=0.0)


@pytest.mark.parametrize("nudges", [True, False], ids=["with the model's moves", "by the state's alone"])
@pytest.mark.long
def test_confined_chains_find_the_mass_that_lies_far_beyond_the_draws(nudges):
    """The model is N(0, 1) and the state N(3.5, 1). The cap is the weight at 3.5, where one draw in 4,300 goes."""
    (state, model), found = unit_gaussian(3.5), []
    model.nudges, log_z = nudges, math.log(2 * math.pi) / 2
    for seed in range(12):
        chains = placed_chains(state, Run(seed=seed), 128)
        x, log_q = model.sample(8192, chains.generator)
        log_weights, rows = (-state.reduced(x, state.between[1]) - log_q).topk(128)
        moves = chains.run.allowance(40_000)
        cap, relaxation = 3.5**2 / 2 + log_z, Relaxation(chains.geometry, model, [])
        log_sum, _ = mass_above_cap(model, chains, 128, x[rows], log_weights, cap, 6.0, -math.inf, moves, relaxation)
        found.append(math.exp(log_sum - log_z) / 8192)
    z, found = torch.linspace(-8, 8, 1601), torch.tensor(found)
    exact = (-z * z / 2).softmax(0) @ (3.5 * z).sigmoid() ** 4
    assert abs(found.mean() - exact) < 4 * found.std() / len(found) ** 0.5 < 0.3 * exact


def rate(offsets, wells=(), flat=False):
    """Of moves that keep 0.98 of a unit Gaussian displacement, about the centres `offsets`."""
    state, model = unit_gaussian()
    before, kick = torch.randn(2, 2048, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    after, relaxation = 0.98 * before + math.sqrt(1 - 0.98**2) * kick, Relaxation(state.geometry(), model, wells)
    relaxation.add(*({"x": z + offsets, "energy": z[:, 0].square() / 2 * (not flat)} for z in (before, after)))
    return relaxation.of_motions()


RANK_RATE = 1 - 6 / math.pi * math.asin(0.98 / 2)  # One less Spearman's correlation of a Gaussian pair.


@pytest.mark.parametrize("flat", [False, True], ids=["in a well", "between walls"])
def test_the_rate_of_relaxation_is_one_less_the_correlation_of_a_move(flat):
    assert rate(0.0, flat=flat) == pytest.approx(RANK_RATE, rel=0.15)


def test_wells_that_chains_never_leave_do_not_count_as_slow_motion():
    centres = 30.0 * torch.arange(4.0).double()[:, None]
    wells = [Well(centre, torch.eye(1).double(), 0.0, centre[None], torch.zeros(1)) for centre in centres]
    assert rate(centres.repeat(512, 1), wells) == pytest.approx(RANK_RATE, rel=0.15)
    assert rate(centres.repeat(512, 1)) < RANK_RATE / 8
