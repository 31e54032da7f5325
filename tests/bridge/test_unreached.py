"""The two measurements behind the allowance for unreached mass, against closed forms."""

import math

import pytest
import torch

import neuralfe as nfe
from neuralfe.bridge.climb import climb
from neuralfe.bridge.relaxation import Relaxation
from neuralfe.mcmc.initial import placed_chains
from neuralfe.mcmc.wells import Well
from neuralfe.models.gaussian import Gaussian
from neuralfe.runtime.run import Run


def unit_gaussian(centre=0.0):
    state = nfe.State(lambda x: (x - centre).square().sum(-1) / 2, start=torch.zeros(1).double())
    return state, Gaussian(state, 1, tails=0.0)


@pytest.mark.parametrize("nudges", [True, False], ids=["by the model's moves", "by the state's"])
def test_splitting_finds_the_mass_that_lies_far_beyond_the_draws(nudges):
    """The model is N(0, 1) and the state N(3.5, 1). Half of Z lies above 3.5, where one draw in 4,300 goes."""
    (state, model), found = unit_gaussian(3.5), []
    model.nudges = nudges
    for seed in range(96):
        chains = placed_chains(state, Run(seed=seed), 128)
        x, log_q = model.sample(1024, chains.generator)
        log_weights, rows = (-state.reduced(x, state.between[1]) - log_q).topk(128)
        log_weights, masses = climb(model, chains, x[rows], log_weights, 1024, -math.inf)
        found.append(masses[log_weights > 3.5**2 / 2 + math.log(2 * math.pi) / 2].exp().sum() / math.sqrt(2 * math.pi))
    found = torch.stack(found)
    assert abs(found.mean() - 0.5) < 4 * found.std() / len(found) ** 0.5 < 0.25


def rate(offsets, wells=(), flat=False):
    """Of moves that keep 0.98 of a unit Gaussian displacement, about the centres `offsets`."""
    state, model = unit_gaussian()
    before, kick = torch.randn(2, 2048, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    after, relaxation = 0.98 * before + math.sqrt(1 - 0.98**2) * kick, Relaxation(state.geometry(), model, wells)
    relaxation.add(*({"x": z + offsets, "energy": z[:, 0].square() / 2 * (not flat)} for z in (before, after)))
    return relaxation.rate()


RANK_RATE = 1 - 6 / math.pi * math.asin(0.98 / 2)  # One less Spearman's correlation of a Gaussian pair.


@pytest.mark.parametrize("flat", [False, True], ids=["in a well", "between walls"])
def test_the_rate_of_relaxation_is_one_less_the_correlation_of_a_move(flat):
    assert rate(0.0, flat=flat) == pytest.approx(RANK_RATE, rel=0.15)


def test_wells_that_chains_never_leave_do_not_count_as_slow_motion():
    centres = 30.0 * torch.arange(4.0).double()[:, None]
    wells = [Well(centre, torch.eye(1).double(), 0.0, centre[None], torch.zeros(1)) for centre in centres]
    assert rate(centres.repeat(512, 1), wells) == pytest.approx(RANK_RATE, rel=0.15)
    assert rate(centres.repeat(512, 1)) < RANK_RATE / 8
