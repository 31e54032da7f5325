import math

import numpy as np
import pytest
import torch
from checks import assert_right

import neuralfe as nfe
from neuralfe.annealing.estimator import Annealing
from neuralfe.catalog import built_in, traps
from neuralfe.catalog.benchmarks import funnel
from neuralfe.control import estimator as learned_paths
from neuralfe.workflow.opening import open_run
from neuralfe.workflow.plan import explorer
from neuralfe.workflow.run import run_methods


@pytest.mark.parametrize(
    ("entry", "cap"),
    [
        (built_in("quartic"), 0.003),
        (built_in("chain"), 0.001),
        (traps.hidden_well(), 0.002),
        (traps.two_wells(), 0.004),  # So brief a training may fail, and leave it to a bridge.
        (traps.wall(), 0.002),
        (traps.rescaled_example1(1e-10, 1e-21), 1e-4 * 1e-21),
        (traps.rescaled_example1(1e3, 400.0, offset=1e6, dtype=torch.float64), 1e-4 * 400),
        (funnel(4), 0.01),
    ],
    ids=["quartic", "chain", "hidden well", "two wells", "wall", "metres", "offset", "funnel"],
)
def test_the_defaults_find_the_exact_answer(entry, cap, short_training):
    short_training(150)
    result = nfe.free_energy(entry.system, seed=0)
    assert "transport" in result.method or "learned density" in result.method
    assert_right(result, entry.exact, cap)


def test_float32_with_a_large_offset_is_not_trusted():
    result = nfe.jarzynski(traps.rescaled_example1(1.0, 1.0, offset=1e6).system, paths=1000, steps=16, seed=0)
    assert not result.reliable
    assert any("float64" in warning for warning in result.warnings)


class Spring(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.stiffness = torch.nn.Parameter(torch.tensor([3.0, 1.0]))

    def forward(self, x, lam):
        return ((1 + self.stiffness * lam) * x**2).sum((-1, -2)) / 2


def test_a_seed_repeats_and_nothing_global_or_of_the_users_changes(short_training):
    short_training(20)
    energy, before = Spring(), torch.get_rng_state()
    system = nfe.System(energy, beta=0.4, start=torch.zeros(3, 2))
    first, second = (nfe.free_energy(system, seed=1) for _ in range(2))
    assert (first.delta_f, first.stderr) == (second.delta_f, second.stderr)
    assert_right(first, 1.5 * math.log(8) / 0.4, cap=0.002)
    assert energy.stiffness.grad is None and energy.stiffness.tolist() == [3.0, 1.0]
    assert torch.equal(before, torch.get_rng_state())
    assert first.samples.x.shape[1:] == (3, 2)


def test_a_target_error_is_reached_and_not_far_overshot(short_training):
    short_training(20)
    entry = built_in("example1")
    result = nfe.free_energy(entry.system, target_stderr=1e-5, seed=2)
    assert_right(result, entry.exact, cap=1e-5)
    assert result.stderr > 3e-6


def test_a_sampler_that_has_collapsed_into_one_well_fails_its_audit(short_training):
    short_training(60)
    entry = traps.two_wells()

    def left_well_only(x, lam):
        return entry.system.energy(x, lam) + 200 * x.clamp(min=0).sum(-1)

    collapsed = nfe.train(nfe.System(left_well_only, beta=1.0, start=torch.tensor([-1.0])), start_map="affine", seed=3)
    mirrored = nfe.System(
        lambda x, lam: left_well_only(x, lam) - lam * 203 * x.clamp(min=0).sum(-1), beta=1.0, start=[-1.0]
    )
    sampler = nfe.Sampler(type(collapsed.kernel)(mirrored), collapsed.start_map, "transport")
    result = nfe.estimate(sampler, paths=20000, seed=4)
    assert result.ess_fraction > 0.9
    assert not result.reliable
    assert result.interval[0] < result.cross_checks["annealing"].delta_f < result.delta_f - 0.05


def test_a_useless_sampler_gives_way_to_annealing(monkeypatch, short_training):
    short_training(1)
    learn = learned_paths.train_stages

    def spoiled(sampler, *arguments):
        trial = learn(sampler, *arguments)
        sampler.start_map.target[-1].centre += 3
        return trial

    monkeypatch.setattr(learned_paths, "train_stages", spoiled)
    entry = built_in("example1")
    run = open_run(entry.system, None, 5, None)
    explored = explorer(entry.system, run, 0.2)
    result = run_methods([learned_paths.Flow(explored, None), Annealing(explored)], entry.system, run)
    assert result.method == "annealing (the learned sampler failed its audit)"
    assert_right(result, entry.exact, cap=0.003)
    assert np.isfinite(result.profile.delta_f).all()
