"""States on which a model and its chains can miss the same part."""

import itertools
import math
from types import SimpleNamespace

import pytest
import torch
from checks import assert_right
from scipy.special import betaln, k1

import neuralfe as nfe
from neuralfe.bridge.target import Fit
from neuralfe.diagnostics.audit import audit
from neuralfe.diagnostics.evidence import BridgeSeen, Evidence
from neuralfe.mcmc.wells import Well, blind_sample, missable_share
from neuralfe.models.gaussian import Gaussian
from neuralfe.result import Estimate

ROOT_2PI = math.sqrt(2 * math.pi)


@pytest.fixture(autouse=True)
def small(short_training):
    short_training(150)


def assert_right_or_flagged(result, exact):
    assert abs(result.delta_f - exact) < 4 * result.stderr if result.reliable else result.warnings
    assert result.reliable or result.interval[0] <= exact <= result.interval[1]


def test_a_start_far_up_an_exponential_tail_is_left():
    """Gumbel's density. The force is thermal all along its tail, and the steep side makes the first steps short."""
    start = torch.tensor([1000.0] * 20 + [-9.0] * 4, dtype=torch.float64)
    state = nfe.State(lambda x: (x + (-x).clamp(max=300).exp()).sum(-1), start=start)
    assert_right(nfe.free_energy(state, evaluations=60_000, seed=0), 0.0, cap=0.02)


def hoop(radius=2.0, width=4e-3):
    def energy(x):
        return (((x - x.new_tensor([-5.0, 1.0])).norm(dim=-1) - radius) / width).square() / 2

    return nfe.State(energy, start=[-5.0, 1.0 + radius]), -math.log(2 * math.pi * radius * ROOT_2PI * width)


def test_a_thin_ring_is_found_all_the_way_round():
    state, exact = hoop()
    result = nfe.free_energy(state, evaluations=600_000, seed=0)
    # Descent never rests twice at one point of a ring, so the search may still warn of wells that it has missed.
    assert abs(result.delta_f - exact) < 4 * result.stderr < 0.02


@pytest.mark.parametrize("evaluations", [3000, 10_000, 30_000])
def test_a_ring_that_is_only_partly_found_is_flagged(evaluations):
    state, exact = hoop()
    assert_right_or_flagged(nfe.free_energy(state, evaluations=evaluations, seed=0), exact)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("a", "b"), [(0.1, 0.1), (2.0, 0.05)])
def test_mass_that_rounding_cannot_tell_from_a_bound_is_counted(a, b, dtype):
    def energy(p):
        return ((1 - a) * p.log() + (1 - b) * (-p).log1p()).sum(-1)

    state = nfe.State(energy, start=torch.full((2,), 0.4, dtype=dtype), bounds=(0, 1))
    assert_right(nfe.free_energy(state, evaluations=20_000, seed=0), -2 * betaln(a, b), cap=0.01)


def test_the_power_at_a_bound_may_depend_on_another_coordinate():
    """t ~ Gamma(a, 1), with a uniform from 0.01 to 0.03."""

    def energy(x):
        a, t = x.unbind(-1)
        return (1 - a) * t.log() + t + a.lgamma()

    state = nfe.State(energy, start=[0.02, 1.0], bounds=(torch.tensor([0.01, 0.0]), torch.tensor([0.03, math.inf])))
    assert_right(nfe.free_energy(state, evaluations=40_000, seed=0), -math.log(0.02), cap=0.01)


def test_cauchys_tails_are_counted():
    state = nfe.State(lambda x: (x / 3).square().log1p().sum(-1), start=torch.ones(3))
    assert_right(nfe.free_energy(state, seed=0), -3 * math.log(3 * math.pi), cap=0.01)


def test_a_sharp_peak_far_from_the_start_is_reached_with_few_evaluations():
    state = nfe.State(lambda x: ((x - 7) / 2e-4).square().sum(-1) / 2, start=torch.ones(2).double(), bounds=(0, 20))
    assert_right(nfe.free_energy(state, evaluations=6000, seed=0), -2 * math.log(2e-4 * ROOT_2PI), cap=0.005)


def test_a_wall_through_the_minimum_halves_z_for_each_coordinate():
    state = nfe.State(lambda x: torch.where((x > 0).all(-1), x.square().sum(-1) / 2, math.inf), start=torch.ones(3))
    assert_right(nfe.free_energy(state, evaluations=20_000, seed=0), -3 * math.log(ROOT_2PI / 2), cap=0.03)


@pytest.mark.parametrize("seed", range(2))
def test_coordinates_that_only_a_wall_ties_together_are_learned_together(seed):
    """Four exponential variables in rising order."""

    def energy(x):
        return torch.where((x.diff() > 0).all(-1) & (x[:, 0] > 0), x.sum(-1), math.inf)

    result = nfe.free_energy(nfe.State(energy, start=torch.arange(1.0, 5) / 2), evaluations=150_000, seed=seed)
    assert_right(result, math.log(24), cap=0.05)


def test_an_energy_that_is_clamped_far_above_its_wells_is_not_taken_for_an_unconfined_one():
    def energy(x):
        return (x.square().sum(-1) / 2).clamp(max=1e7)

    assert_right(nfe.free_energy(nfe.State(energy, start=torch.ones(2)), seed=0), -2 * math.log(ROOT_2PI), cap=1e-3)


def test_every_labelling_of_four_unlike_parts_is_counted():
    """Four coordinates take four places in any order, as the components of a mixture do: 24 narrow wells."""
    places, widths = torch.tensor([-9.0, -2.0, 1.0, 12.0]), torch.tensor([0.3, 0.1, 0.2, 0.5])
    orders = torch.tensor(list(itertools.permutations(range(4))))

    def energy(x):
        return -(-((x[:, None] - places[orders]) / widths[orders]).square().sum(-1) / 2).logsumexp(1)

    result = nfe.free_energy(nfe.State(energy, start=places), evaluations=100_000, seed=0)
    assert_right(result, -math.log(24 * widths.prod() * ROOT_2PI**4), cap=0.01)
    assert result.diagnostics["wells"] == 24


def test_draws_and_chains_that_anneal_towards_each_other_give_the_same_z(monkeypatch):
    """That is meant for large states, so it is forced here."""
    monkeypatch.setattr("neuralfe.bridge.selection.MODELS", [Gaussian])
    monkeypatch.setattr("neuralfe.bridge.estimator.Bridge._steps", lambda *_: 6)
    state = nfe.State(lambda x: (x.square() + 1e-2).sqrt().sum(-1), start=torch.ones(12))
    result = nfe.free_energy(state, evaluations=300_000, seed=0)
    assert result.method.startswith("annealed")
    assert_right(result, -12 * math.log(0.2 * k1(0.1)), cap=0.06)


def funnel(dim):
    def energy(x):
        v, rest = x[:, 0], x[:, 1:]
        return v.square() / 8 + (rest.square().sum(-1) * (-2 * v).exp()) / 2 + (dim - 1) * v

    return nfe.State(energy, start=torch.ones(dim).double()), -math.log(2) - dim * math.log(ROOT_2PI)


@pytest.mark.parametrize("evaluations", [5000, 20_000])
def test_a_funnel_that_the_chains_have_not_filled_is_not_vouched_for(evaluations):
    state, exact = funnel(20)
    assert_right_or_flagged(nfe.free_energy(state, evaluations=evaluations, seed=0), exact)


@pytest.mark.parametrize("seed", range(3))
def test_a_copy_that_only_the_second_search_finds_is_not_weighed_by_its_chains(seed):
    """The model is of one of two equal wells. The share of the search's chains in the other says nothing of its Z."""

    def state(odds):
        def energy(x):
            return -torch.logaddexp(-x.square().sum(-1) / 2, odds - (x - 9).square().sum(-1) / 2)

        return nfe.State(energy, start=torch.zeros(2))

    sampler = nfe.free_energy(state(-1e4), evaluations=20_000, seed=seed).sampler
    sampler.system.energy = state(0.0).energy
    result = nfe.estimate(sampler, paths=20_000, seed=seed)
    assert_right_or_flagged(result, -math.log(4 * math.pi))


def test_a_second_group_of_very_many_wells_is_not_passed_over():
    """Each group has 2³⁰ wells, so those that descent finds hold next to nothing of Z. The model is of one group."""

    def state(odds):
        def energy(x):
            wells = 3 * (x[:, 1:].square() - 1).square().sum(-1)
            # The second group is the wider, so its energies are the higher.
            return wells - torch.logaddexp(-x[:, 0].square() / 2, odds - ((x[:, 0] - 25) / 3).square() / 2)

        return nfe.State(energy, start=torch.ones(31))

    grid = torch.linspace(-4, 4, 4001, dtype=torch.float64)
    one_site = float(torch.trapezoid((-3 * (grid.square() - 1).square()).exp(), grid))
    sampler = nfe.free_energy(state(-1e4), evaluations=400_000, seed=0).sampler
    sampler.system.energy = state(0.0).energy
    result = nfe.estimate(sampler, paths=20_000, seed=0)
    assert any("very many wells" in warning for warning in result.warnings)
    assert_right_or_flagged(result, -30 * math.log(one_site) - math.log(4 * ROOT_2PI))


@pytest.mark.long
def test_a_second_group_of_very_many_wells_is_learned(size=28):
    """A chain of double wells, and a copy of it with twice the weight. Descent finds only a few wells of the copy."""
    shift = 2.0 * (2.4 * torch.arange(size)).sin()

    def chain(x):
        return 1.5 * (x.square() - 1).square().sum(-1) + 1.5 * x.diff().square().sum(-1)

    def energy(x):
        return -torch.logaddexp(-chain(x), math.log(2) - chain(x - shift))

    grid = torch.linspace(-4, 4, 401, dtype=torch.float64)
    belief = site = 0.02 * (-1.5 * (grid.square() - 1).square()).exp()
    for _ in range(size - 1):
        belief = site * ((-1.5 * (grid[:, None] - grid).square()).exp() @ belief)
    result = nfe.free_energy(nfe.State(energy, start=torch.ones(size)), evaluations=300_000, seed=1)
    assert_right(result, -math.log(3 * belief.sum()), cap=0.02)


@pytest.mark.parametrize(("groups", "evaluations"), [(20, 60_000), (70, 200_000)])
def test_the_neck_of_a_centred_hierarchy_is_counted(groups, evaluations):
    """The data allow a group-level SD of 0, so its logarithm has an exponential tail, in which the effects are tied."""
    data = 3 + 1.15 * torch.special.ndtri((torch.arange(groups).double() + 0.5) / groups)

    def energy(x):
        log_sd, mean, effects = x[:, :1], x[:, 1:2], x[:, 2:]
        each = ((effects - mean) * (-log_sd).exp()).square() / 2 + log_sd + (effects - data).square() / 2
        return each.sum(1) + (log_sd.exp() - log_sd)[:, 0]

    log_sds = torch.linspace(-20, 4, 4801).double()
    variances = 1 + (2 * log_sds).exp()
    marginal = (groups + 1) * math.log(ROOT_2PI) - math.log(groups) / 2 - (groups - 1) * variances.log() / 2
    marginal += log_sds - log_sds.exp() - (data - data.mean()).square().sum() / (2 * variances)
    state = nfe.State(energy, start=torch.cat([torch.zeros(2), data]))
    result = nfe.free_energy(state, evaluations=evaluations, seed=0)
    assert_right(result, -float(marginal.logsumexp(0)) - math.log(0.005), cap=0.04)


@pytest.mark.parametrize(("energy", "share"), [(-8.0, 0.25), (-90.0, 0.0)])
def test_wells_far_below_the_chains_are_in_a_neck_and_stand_for_no_others(energy, share):
    points = torch.arange(8.0)[:, None, None].expand(8, 1, 10)
    wells = [Well(x[0], torch.eye(10), energy, x, torch.tensor([-20.0])) for x in points]
    chains = SimpleNamespace(state={"energy": torch.zeros(4)}, system=SimpleNamespace(dim=10))
    assert blind_sample(wells, 0.0, lambda x: x[:, 0] > 5, chains) == pytest.approx(share)
    for well in wells:
        well.hits = 1
    assert missable_share(wells, chains) == (3 / 8 if share else 0.0)


def test_chains_in_a_mode_that_a_fair_model_lacks_do_not_count_as_within_its_reach():
    draws = 0.3 * torch.randn(1, 512, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    chains = torch.cat([draws[:, :96] + 0.09, draws[:, :32] + 150], 1)
    assert Fit.of(draws, chains).reach < 10


def test_one_model_gets_one_error_from_free_energy_and_from_estimate():
    state, exact = funnel(3)
    first = nfe.free_energy(state, evaluations=400_000, seed=0)
    again = nfe.estimate(first.sampler, paths=first.paths, seed=1)
    for result in (first, again):
        assert_right(result, exact, cap=0.02)
    assert 1 / 3 < again.stderr / first.stderr < 3


@pytest.mark.parametrize(
    ("seen", "unreached", "words"),
    [
        ({"shared": 10.0}, 0.0, "in common"),
        ({"gaps": [("these and those", Estimate(0.1, 0.01))]}, 0.0, "not mixed"),
        ({"relaxations": 0.3}, 0.12, "relaxation times"),
        ({"relaxations": 0.1, "pareto_k": 0.6}, 0.02, "heavy tail"),
        ({"stranded": 1}, 0.0, "nothing measures"),
        ({"blind": 0.015}, 0.0, "does not reach"),
        ({"unweighed": 0.015}, 0.0, "very many wells"),
        ({"unseen": 0.2}, 0.0, "only once"),
        ({"heating": 0.5}, 0.0, "flip of a ring"),
    ],
)
def test_a_model_that_misses_much_of_its_state_is_not_trusted(seen, unreached, words):
    def verdict(seen, unreached):
        bridges = [BridgeSeen(**{"shared": 1e3} | seen)]
        return audit(Evidence(beta=1.0, sampled=Estimate(0.0, 0.01), unreached=unreached, bridges=bridges))

    assert verdict({}, 0.0).reliable
    found = verdict(seen, unreached)
    assert not found.reliable and words in found.warnings[0] and found.interval == (-math.inf, math.inf)


@pytest.mark.parametrize(("relaxations", "pareto_k", "unreached"), [(1, 0.8, 0.02), (0.1, 0.4, 0.02), (0.1, 0.8, 0.0)])
def test_a_tail_is_no_fault_if_chains_or_draws_measure_it_or_it_holds_little(relaxations, pareto_k, unreached):
    bridges = [BridgeSeen(shared=1e3, relaxations=relaxations, pareto_k=pareto_k)]
    assert audit(Evidence(beta=1.0, sampled=Estimate(0.0, 0.01), unreached=unreached, bridges=bridges)).reliable


def test_a_few_descents_among_very_many_wells_are_flagged_and_more_of_them_are_not():
    def well(x):
        return 2 * (x**2 - 1) ** 2 + 0.2 * x

    state = nfe.State(lambda x: well(x).sum(-1), start=torch.ones(16, dtype=torch.float64))
    log_z = 16 * (float((-well(torch.linspace(-4, 4, 8001).double())).logsumexp(0)) + math.log(0.001))
    short = nfe.free_energy(state, evaluations=15_000, seed=0)
    assert not short.reliable and any("few descents" in warning for warning in short.warnings)
    assert_right(nfe.free_energy(state, evaluations=120_000, seed=0), -log_z, cap=0.02)


@pytest.mark.parametrize("seed", [0, 1])
def test_few_evaluations_suffice_between_walls(seed):
    def energy(x):
        return torch.where((x.diff() > 0).all(-1), x.square().sum(-1) / 2, math.inf)

    state = nfe.State(energy, start=torch.linspace(-1, 1, 4, dtype=torch.float64))
    result = nfe.free_energy(state, evaluations=20_000, seed=seed)
    assert_right(result, math.log(24) - 2 * math.log(2 * math.pi), cap=0.05)


def test_a_gap_that_rounding_explains_fails_nothing():
    bridges = [BridgeSeen(shared=1e3, gaps=[("these and those", Estimate(1e-6, 1e-8))])]
    assert audit(Evidence(beta=1.0, sampled=Estimate(0.0, 1e-8), rounding=5e-7, bridges=bridges)).reliable
