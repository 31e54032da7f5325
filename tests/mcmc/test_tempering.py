import math

import pytest
import torch
from checks import assert_right
from torch.utils._python_dispatch import TorchDispatchMode

import neuralfe as nfe
from neuralfe.catalog import traps
from neuralfe.catalog.coupled_statistics import BentChain
from neuralfe.mcmc.initial import first_chains
from neuralfe.mcmc.resampling import systematic
from neuralfe.mcmc.schedules import Adaptive, Schedule
from neuralfe.mcmc.tempering import smc
from neuralfe.runtime.run import Run


@pytest.fixture
def chains():
    system = nfe.System(lambda x, lam: (1 + 8 * lam) * x.square().sum(-1) / 2, beta=1.0, start=torch.zeros(2))
    run = Run(seed=0)
    return first_chains(system, run, 16384, run.budget, compiled=False)


@pytest.mark.parametrize("resample", [systematic, None])
@pytest.mark.parametrize("adaptive", [False, True])
def test_any_schedule_and_resampler_give_the_ratio_of_partition_functions(chains, resample, adaptive):
    schedule = Adaptive(chains.run.budget, 1.0, False) if adaptive else Schedule(0.05)
    leg = smc(chains, (0, 1), (1, 1), schedule, resample, lambda moving, _: moving.move(adapt=False))
    ratios = 9 * torch.tensor(leg.log_z[-1]).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(len(ratios)) < 0.08


def test_a_move_waits_for_the_device_once(chains, monkeypatch):
    waits, tolist = [], torch.Tensor.tolist

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            masks = function is torch.ops.aten.index.Tensor and any(
                getattr(i, "dtype", 0) == torch.bool for i in arguments[1]
            )
            if masks or any(
                name in str(function) for name in ("_local_scalar_dense", "nonzero", "equal", "masked_select")
            ):
                waits.append(function)
            return function(*arguments, **(options or {}))

    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: waits.append("tolist") or tolist(tensor))
    with Counting():
        chains.move()
    assert waits == ["tolist"]


def test_a_support_that_shrinks_is_annealed_forward_only(monkeypatch):
    monkeypatch.setattr("neuralfe.mcmc.exploration._afford", lambda *_: (2048, 0.5))
    entry = traps.hard_rods(rods=3, length=8.0)
    result = nfe.anneal(entry.system, seed=0)
    assert "the reverse direction" not in result.cross_checks
    assert_right(result, entry.exact, cap=0.04)


@pytest.mark.parametrize(
    ("build", "words"),
    [(BentChain().system, "stiff"), (traps.spike_on_slab, "Descent has found")],
    ids=["valley", "spike"],
)
@pytest.mark.long
def test_a_bias_that_both_directions_share_is_flagged(build, words, monkeypatch):
    monkeypatch.setattr("neuralfe.mcmc.exploration._afford", lambda *_: (1024, 0.5))
    result = nfe.anneal(build().system, seed=0)
    assert not result.reliable and any(words in warning for warning in result.warnings)


@pytest.mark.long
def test_chains_that_remember_their_start_are_right_or_flagged(monkeypatch):
    monkeypatch.setattr("neuralfe.mcmc.exploration._afford", lambda *_: (256, 0.5))
    entry = traps.pulled_chain(bonds=4, stiffness=40_000.0)
    result = nfe.anneal(entry.system, seed=0)
    assert not result.reliable or abs(result.delta_f - entry.exact) < 4 * result.stderr < 0.6
