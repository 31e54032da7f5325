import math

import pytest
import torch
from checks import assert_right

import neuralfe as nfe
from neuralfe.bridge.target import UPDATES
from neuralfe.catalog import built_in, traps
from neuralfe.catalog.coupled_physics import AngleChain, DysonGas, FrenkelKontorova, JointedChain, Phi4Ladder
from neuralfe.catalog.coupled_statistics import BentChain, EggBox, GaussianMixture, GroupMeans
from neuralfe.workflow.plan import USUAL


@pytest.fixture(autouse=True)
def small(short_training, monkeypatch):
    short_training(90)
    monkeypatch.setattr("neuralfe.mcmc.exploration._afford", lambda *_: (512, 0.5))
    monkeypatch.setitem(USUAL, "cheap", 500_000)


@pytest.mark.parametrize(
    ("build", "cap"),
    [
        (Phi4Ladder(length=6).system, 0.004),
        (AngleChain(length=8).system, 0.003),
        (DysonGas(particles=6).system, 0.004),
        (JointedChain(bonds=3).system, 0.003),
        (GaussianMixture(components=4, dim=6).system, 0.002),
        (BentChain().system, 0.003),
        (GroupMeans().system, 0.05),
        (traps.spike_on_slab, 0.002),
        (traps.hard_rods, 0.008),
        (traps.pulled_chain, 0.004),
        (FrenkelKontorova(length=16).system, 0.004),
        (EggBox().system, 0.003),
    ],
    ids=[
        "ladder",
        "angles",
        "gas",
        "polymer",
        "mixture",
        "valley",
        "funnel",
        "spike",
        "rods",
        "stiff chain",
        "washboard",
        "wells at walls",
    ],
)
@pytest.mark.long
def test_coupled_systems_are_right_to_an_error_that_annealing_does_not_reach(build, cap):
    entry = build()
    result = nfe.free_energy(entry.system, evaluations=1_200_000, seed=0)
    assert "learned density" in result.method
    assert_right(result, entry.exact, cap)
    assert result.profile.delta_f[-1] == result.delta_f


def test_the_model_is_saved_loaded_and_run_again_and_gives_averages(tmp_path):
    target = AngleChain(length=4, coupling=1.0, field=0.0)
    first = nfe.free_energy(target.state(), seed=1)
    first.sampler.save(tmp_path)
    sampler = nfe.load(tmp_path, target.state())
    assert sampler.history == first.sampler.history and len(sampler.history) > 5
    result = nfe.estimate(sampler, paths=40_000, observable=lambda x: x.diff(dim=-1).cos(), seed=2)
    assert_right(result, -target.log_z, cap=0.002)
    alignment = float(torch.special.i1(torch.tensor(1.0)) / torch.special.i0(torch.tensor(1.0)))
    assert (abs(result.average.value - alignment) < 4 * result.average.stderr).all()
    assert result.average.stderr.max() < 0.01


def test_a_far_well_too_light_for_any_chain_still_counts():
    def energy(x, lam):
        far = (x - 14).square().sum(-1) / 2 + 20 - 13 * lam
        return -torch.logaddexp(-x.square().sum(-1) / 2, -far)

    result = nfe.free_energy(nfe.System(energy, beta=1.0, start=torch.zeros(6)), seed=0)
    assert_right(result, -math.log1p(math.exp(-7)), cap=2e-4)


def test_all_ten_gaussians_are_found_though_the_start_lies_in_one():
    result = nfe.free_energy(GaussianMixture().state(), seed=0)
    assert_right(result, 0.0, cap=0.002)
    assert result.diagnostics["wells"] == 10


@pytest.mark.long
def test_a_system_near_a_product_is_right_even_where_the_chains_miss_wells():
    entry = built_in("many-well-32-rotated")
    assert_right(nfe.free_energy(entry.system, evaluations=1_500_000, seed=0), entry.exact, cap=0.004)


@pytest.mark.long
def test_a_model_learns_a_funnel_down_to_the_neck_that_descent_finds(monkeypatch):
    monkeypatch.setattr("neuralfe.bridge.target.UPDATES", UPDATES)  # Short training leaves the neck out.
    entry = built_in("funnel-10")
    assert_right(nfe.free_energy(entry.system, evaluations=1_500_000, seed=0), entry.exact, cap=0.004)
