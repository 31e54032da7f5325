"""Particles against exact answers. A solvent that feels only the solutes has a Z that is a power of one integral."""

import math

import numpy as np
import pytest
import torch
from checks import assert_right

import neuralfe as nfe
from neuralfe.catalog import built_in
from neuralfe.control.measurement import Request
from neuralfe.control.paths import PathSource
from neuralfe.control.preparation import design, prepare
from neuralfe.control.stages import Stage, train_stage
from neuralfe.control.warm_start import inherit, inherited_plan
from neuralfe.control.weighted_paths import measure
from neuralfe.mcmc.exploration import explore
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.samplers.checkpoints import save
from neuralfe.workflow.report import report

SIDE = 4.0
GRID = torch.cartesian_prod(*[torch.arange(200, dtype=torch.float64) * SIDE / 200] * 2)


def squares(gap):
    return (gap - SIDE * (gap / SIDE).round()).square().sum(-1)


def disc(gap, radius=0.7):
    return 100 * (radius - squares(gap).sqrt()).relu().square()


def scattered(count):
    return SIDE * torch.rand(count, 2, generator=torch.Generator().manual_seed(0))


def cavity(count, **declared):
    """A solute swells among `count` solvent particles. The species are not declared."""

    def energy(x, lam):
        return disc(x[:, 1:] - x[:, :1], 0.5 + 0.5 * lam).sum(1)

    declared = {"box": SIDE, "symmetries": "translation", "max_heat": 1, "duration": 0.03} | declared
    return nfe.System(energy, beta=1.0, start=scattered(count + 1), **declared)


def exact_cavity(count):
    return count * math.log(torch.exp(-disc(GRID, 0.5)).sum() / torch.exp(-disc(GRID, 1.0)).sum())


def depletion():
    """Two such solutes are pulled apart among six solvent particles."""

    def energy(y):
        return disc(y[:, 2:, None] - y[:, None, :2]).sum((1, 2))

    def distance(y):
        return squares(y[:, 1] - y[:, 0]).sqrt()

    declared = {"box": SIDE, "symmetries": "translation", "max_heat": 1}
    return nfe.CoordinateSystem(energy, distance, beta=1.0, start=scattered(8), between=(0.7, 1.1), **declared)


def exact_depletion(r):
    return -math.log(r) - 6 * math.log(torch.exp(-disc(GRID) - disc(GRID - torch.tensor([r, 0.0]))).mean())


def explored(system, largest=128):
    return explore(system, Run(seed=0), Budget(None), largest=largest)


def trained(exploration, kernel="guided", steps=12, updates=64):
    sampler = prepare(design(kernel, exploration, steps=steps), exploration)
    before = scatter(sampler, exploration)
    train_stage(sampler, exploration, Budget(None), Stage("train", 1.0, updates, 3e-2, 32, parts=16), "log-variance")
    return sampler, before


@torch.no_grad()
def scatter(sampler, exploration):
    log_weights = PathSource(sampler, exploration, "test").draw(2048).log_weight
    assert log_weights.isfinite().double().mean() > 0.98
    return float(log_weights[log_weights.isfinite()].var())


def measured(sampler, exploration, paths):
    return report(measure(sampler, exploration, Budget(None), Request(paths)), exploration.system, exploration.run)


@pytest.fixture(scope="module")
def small():
    exploration = explored(cavity(6))
    return exploration, *trained(exploration)


def test_learned_underdamped_steps_are_exact_and_lower_the_variance(small):
    exploration, sampler, before = small
    assert sampler.architecture["kernel"] == "pairs"
    assert scatter(sampler, exploration) < 0.75 * before
    assert_right(measured(sampler, exploration, 8192), exact_cavity(6), cap=0.015)


def test_a_sampler_carries_over_to_another_particle_count(small):
    exploration = explored(cavity(12))
    sampler = prepare(inherited_plan(small[1], exploration.system, None), exploration)
    fresh = scatter(sampler, exploration)
    inherit(sampler, small[1])
    assert scatter(sampler, exploration) < 0.85 * fresh


def test_train_starts_from_a_loaded_neighbour(small, short_training, tmp_path):
    save(small[1], tmp_path)
    neighbour = nfe.load(tmp_path, cavity(6))
    short_training(1)
    sampler = nfe.train(cavity(4), start_from=neighbour, steps=10, seed=1)
    new, old = (part.kernel.steering.field.weights for part in (sampler, small[1]))
    assert sampler.steps == 10
    assert (new - old).abs().max() < 0.01 < old.abs().max()


def test_a_neighbour_that_does_not_fit_is_refused(small):
    for system, options, cause in [
        (cavity(6, species=list("abbbccc")), {}, "same species"),
        (cavity(6, species=list("abcdefg")), {}, "like particles"),
        (depletion(), {}, "same kind of system"),
        (built_in("harmonic").system, {}, "box or symmetries"),
        (cavity(6), {"kind": "physical"}, "Leave those out"),
        (cavity(6), {"start_from": "folder"}, "give a Sampler"),
    ]:
        with pytest.raises(nfe.InputError, match=cause):
            nfe.train(system, **({"start_from": small[1]} | options))


def test_the_physical_process_learns_a_pair_control(small):
    exploration = small[0]
    sampler, before = trained(exploration, "physical", steps=32, updates=48)
    assert scatter(sampler, exploration) < 0.8 * before
    assert_right(measured(sampler, exploration, 4096), exact_cavity(6), cap=0.03)


@pytest.mark.long
def test_a_profile_in_a_solvent_is_exact_under_any_escort():
    exploration = explored(depletion(), 64)
    sampler = prepare(design("guided", exploration, steps=24), exploration)
    sampler.kernel.steering.field.weights.data.uniform_(0, 0.15, generator=torch.Generator().manual_seed(0))
    result = measured(sampler, exploration, 10240)
    exact = np.array([exact_depletion(r) - exact_depletion(0.7) for r in result.profile.at.reshape(-1)])
    assert_right(result, exact[-1], cap=0.02)
    assert result.profile.stderr.max() < 0.02
    assert (np.abs(result.profile.delta_f - exact) <= 4 * result.profile.stderr)[1:].all()


def test_the_main_job_on_a_free_cluster_with_masses(short_training):
    """Every pair has a spring, and those of particle 0 stiffen. Z is a product over the modes that are not free."""

    def energy(x, lam):
        squared = (x[:, :, None] - x[:, None]).square().sum(-1)
        return squared.sum((1, 2)) / 4 + lam * squared[:, 0].sum(1)

    star = np.diag([3.0, 1, 1, 1])
    star[0, 1:] = star[1:, 0] = -1
    modes = [np.linalg.eigvalsh(4 * np.eye(4) - 1 + 2 * lam * star)[1:] for lam in (0, 1)]
    system = nfe.System(
        energy, beta=2.0, start=scattered(4), masses=[4, 1, 1, 1], symmetries=("translation", "rotation"), max_heat=1
    )
    short_training(32)
    result = nfe.free_energy(system, target_stderr=0.02, seed=0)
    assert_right(result, np.log(modes[1] / modes[0]).sum() / 2.0, cap=0.02)
