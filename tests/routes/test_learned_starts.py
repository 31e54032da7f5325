import math

import pytest
import torch
from checks import assert_right

import neuralfe as nfe
from neuralfe.catalog import built_in, traps
from neuralfe.catalog.coupled_physics import AngleChain, DysonGas, FrenkelKontorova, JointedChain, Phi4Ladder
from neuralfe.catalog.coupled_statistics import BentChain, EggBox, GaussianMixture, GroupMeans
from neuralfe.diagnostics.audit import audit
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.diagnostics.verdict import Verdict
from neuralfe.mcmc.initial import first_chains
from neuralfe.mcmc.minima import find_wells
from neuralfe.models.gaussian import Gaussian
from neuralfe.result import Estimate
from neuralfe.routes.absolute import Absolute
from neuralfe.runtime.run import Run
from neuralfe.training.likelihood import Learner


@pytest.fixture(autouse=True)
def small(short_training, monkeypatch):
    short_training(150)
    monkeypatch.setattr("neuralfe.smc.exploration._afford", lambda *_: (512, 0.5))
    monkeypatch.setattr("neuralfe.routes.learned_starts.DRAWS", 50_000)


@pytest.mark.parametrize(
    ("build", "cap"),
    [
        (Phi4Ladder(length=6).system, 0.004),
        (AngleChain(length=8).system, 0.003),
        (DysonGas(particles=6).system, 0.004),
        (JointedChain(bonds=3).system, 0.003),
        (GaussianMixture(components=4, dim=6).system, 0.002),
        (BentChain().system, 0.003),
        (GroupMeans().system, 0.01),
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
def test_coupled_systems_are_right_to_an_error_that_annealing_does_not_reach(build, cap):
    entry = build()
    result = nfe.free_energy(entry.system, seed=0)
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


def poor_model():
    """A Gaussian that is too narrow for a state whose ln Z is 0."""
    state = nfe.State(lambda x: (x.square().sum(-1) + 12 * math.log(2 * math.pi)) / 2, start=torch.zeros(12))
    run = Run(seed=0)
    chains = first_chains(state, run, 512, run.budget, compiled=False)
    return Learner(Gaussian(state, 1).placed(torch.zeros(1, 12), 0.4 * torch.eye(12)[None]), chains)


def test_a_switch_from_a_poor_model_is_right_and_sharper_than_the_model_alone():
    learner, errors = poor_model(), []
    for steps in (0, 16):
        found = Absolute(learner, learner.chains, steps, None)
        found.collect(learner.run.budget, 10_000)
        errors.append(found.estimate().stderr)
        assert abs(found.estimate().delta_f) < 4 * errors[-1]
    assert errors[1] < min(errors[0] / 1.5, 0.08)


def test_chains_that_have_lost_a_well_are_told_from_those_that_hold_it():
    def energy(x):
        return -torch.logaddexp(-(x - 9).square().sum(-1) / 2, -(x + 9).square().sum(-1) / 2)

    state, run = nfe.State(energy, start=torch.full((8,), 9.0)), Run(seed=0)
    chains = first_chains(state, run, 512, run.budget, compiled=False)
    both = chains.moved_to(state, state.between[1], torch.cat([chains.x[:256], -chains.x[256:]]), "both")
    for untrained, reliable in ((chains, True), (both, False)):
        found = Absolute(Learner(Gaussian.fitted(state, 1, chains.x), chains), untrained, 0, None)
        found.collect(run.budget, 0)
        assert audit(Verdict(found.estimate(), 1.0), Evidence(**found.evidence())).reliable == reliable


@pytest.mark.parametrize(
    ("seen", "words"),
    [
        ({"shared": 10.0}, "in common"),
        ({"frontier": 0.1}, "narrows"),
        ({"neck": 0.02}, "extrapolated"),
        ({"memory": 0.5}, "not mixed"),
    ],
)
def test_a_model_that_misses_much_of_its_state_is_not_trusted(seen, words):
    verdict = audit(Verdict(Estimate(0.0, 0.01), 1.0), Evidence(**seen))
    assert not verdict.reliable and words in verdict.warnings[0]


def test_a_far_well_too_light_for_any_chain_still_counts():
    def energy(x, lam):
        far = (x - 14).square().sum(-1) / 2 + 20 - 13 * lam
        return -torch.logaddexp(-x.square().sum(-1) / 2, -far)

    result = nfe.free_energy(nfe.System(energy, beta=1.0, start=torch.zeros(6)), seed=0)
    assert_right(result, -math.log1p(math.exp(-7)), cap=2e-4)


def test_descent_finds_all_ten_gaussians_though_the_chains_hold_one():
    target, run = GaussianMixture(), Run(seed=0)
    chains = first_chains(target.state(), run, 256, run.budget, compiled=False)
    wells = find_wells(chains, run.budget)
    assert torch.cdist(target.parameters[0], wells.centres).min(1).values.max() < 0.5
    assert len(wells.centres) == 10 and wells.hidden.sum() >= 5


@pytest.mark.parametrize(("name", "cap"), [("many-well-32-rotated", 0.004), ("funnel-10", 0.004)])
def test_a_flow_that_starts_close_is_chosen_even_where_the_chains_miss_wells(name, cap):
    entry = built_in(name)
    result = nfe.free_energy(entry.system, seed=0)
    assert "flow" in result.method
    assert_right(result, entry.exact, cap)
