"""An exploration's disagreement with a sharper estimate."""

import math
from dataclasses import replace

import pytest
import torch

import neuralfe as nfe
from neuralfe.diagnostics.audit import audit
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.mcmc.exploration import explore
from neuralfe.mcmc.settling import settled
from neuralfe.result import Estimate
from neuralfe.runtime.run import Run


def explored(energy):
    system, run = nfe.System(energy, beta=1.0, start=torch.distributions.Normal(torch.zeros(1), 1.0)), Run(seed=0)
    return explore(system, run, run.budget, largest=1024)


def passes(exploration, delta_f):
    estimate = Estimate(delta_f, 1e-3)
    others = settled(exploration, estimate, lambda end: exploration.ends[end].x)
    return audit(Evidence(beta=1.0, sampled=estimate, comparisons=others)).reliable


@pytest.mark.parametrize("shift", [-0.4, 0.4])
def test_a_further_leg_sides_with_whichever_is_right(shift):
    exploration, exact = explored(lambda x, lam: ((1 + 3 * lam) * x.square() / 2).sum(-1)), math.log(2)
    assert passes(exploration, exact) and not passes(exploration, exact + shift)
    off = replace(exploration.direct, log_z=exploration.direct.log_z - shift)
    assert passes(replace(exploration, route=off, direct=off, bounds={}), exact)


def test_a_well_that_only_heat_finds_is_not_settled_away_by_a_cold_leg():
    def energy(x, lam):
        return ((1 - lam) * x.square() / 2 - lam * torch.logaddexp(-x.square() / 2, -(x - 14).square() / 2)).sum(-1)

    exploration = explored(energy)
    assert passes(exploration, -math.log(2)) and not passes(exploration, 0.0)


@pytest.mark.parametrize(("loss", "excused"), [(3.0, True), (1.0, False)])
def test_a_low_hot_route_is_excused_as_far_as_its_two_ways_differ(loss, excused):
    exploration, exact = explored(lambda x, lam: ((1 + 3 * lam) * x.square() / 2).sum(-1)), math.log(2)
    log_z = exploration.direct.log_z.copy()
    log_z[1:] += 3.0
    hurried = replace(exploration, route=replace(exploration.direct, log_z=log_z, loss=loss))
    assert passes(hurried, exact) is excused
    assert not passes(hurried, exact + 0.4)
