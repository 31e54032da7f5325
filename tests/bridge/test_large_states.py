"""States of so many coordinates that no dense matrix is fitted, and networks learn from forces."""

import math
import time
from types import SimpleNamespace

import pytest
import torch
from checks import FakeClock, assert_right
from large_systems import LOG_2PI, frustrated_ladder, gauge_field, springs, warped_field

import neuralfe as nfe
from neuralfe.catalog.coupled_physics import AngleChain, DysonGas, Phi4Ladder
from neuralfe.catalog.coupled_statistics import NoisyWalk
from neuralfe.models.charts import find_structure
from neuralfe.models.field import Field


def of(target):
    return lambda: (target.state(), -target.log_z)


@pytest.mark.parametrize(
    ("build", "evaluations", "cap"),
    [
        (lambda: springs(1100), 40_000, 0.002),
        (of(Phi4Ladder(length=40)), 100_000, 0.02),
        (of(AngleChain(length=80)), 60_000, 0.02),
        (of(NoisyWalk(steps=140)), 150_000, 0.05),
        (of(DysonGas(particles=66)), 60_000, 0.06),
        (warped_field, 60_000, 0.02),
        (gauge_field, 60_000, 0.02),
        (frustrated_ladder, 60_000, 0.02),
    ],
    ids=["springs", "ladder", "angles", "walk", "gas", "field", "gauge", "spins"],
)
def test_a_large_state_is_right(build, evaluations, cap):
    state, exact = build()
    assert_right(nfe.free_energy(state, evaluations=evaluations, seed=0), exact, cap)


def test_one_arc_among_many_flat_coordinates_is_not_taken_for_a_chain_of_beads():
    x = torch.randn(256, 99, generator=torch.Generator().manual_seed(0))
    x[:, :3] = 5 * torch.nn.functional.normalize(x[:, :3], dim=1)
    widths = torch.linspace(1, 2, 99)
    for shape, bonds in [((99,), 0), ((33, 3), 1)]:
        state = nfe.State(lambda x: (x.flatten(1) / widths).square().sum(1), start=torch.zeros(shape))
        assert len(find_structure(state, 1, x).bonds) == bonds


def test_a_far_mode_of_a_large_state_is_found():
    def energy(x):
        return -torch.logaddexp(-x.square().sum(1) / 2, 1 - (x - 1).square().sum(1) / 2)

    result = nfe.free_energy(nfe.State(energy, start=torch.zeros(150)), evaluations=150_000, seed=0)
    assert_right(result, -75 * LOG_2PI - math.log(1 + math.e), 0.01)


def test_a_large_state_is_annealed_where_no_model_is_near(monkeypatch):
    monkeypatch.setattr("neuralfe.bridge.selection.MODELS", [Field])
    state = nfe.State(lambda x: (x + (-x).exp()).sum(1), start=torch.zeros(250))  # Gumbel's density, so Z is 1.
    result = nfe.free_energy(state, evaluations=300_000, seed=0)
    assert result.method.startswith("annealed")
    assert_right(result, 0.0, 0.2)


@pytest.mark.parametrize("evaluations", [400, 1500, 12_000])
def test_time_is_kept_at_any_size_and_there_is_an_answer(evaluations, monkeypatch):
    clock, size = FakeClock(0.0, 1e-4), 3000
    state = nfe.State(clock.charging(lambda x: x.square().sum(1) / 2), start=torch.zeros(size))
    monkeypatch.setattr(time, "perf_counter", clock)
    began, seconds = clock.now, evaluations * clock.a_row
    result = nfe.free_energy(state, seconds=seconds, seed=0)
    assert clock.now - began < 1.2 * seconds
    assert abs(result.log_z - size * LOG_2PI / 2) < (4 * result.stderr if result.reliable else 0.05 * size)
    assert result.reliable or "seconds" in result.warnings[0]


@pytest.mark.parametrize("method", [nfe.free_energy, nfe.anneal])
def test_a_state_beyond_the_largest_size_is_refused_at_once(method):
    state = nfe.State(lambda x: x.square().sum(1), start=torch.zeros(100_001))
    before = state.meter.count
    with pytest.raises(nfe.InputError, match="the most is 100,000"):
        method(state)
    assert state.meter.count - before < 5


@pytest.mark.parametrize("progress", [None, False, True])
def test_progress_is_shown_when_asked_for_and_not_in_a_log(progress, capsys):
    state = nfe.State(lambda x: x.square().sum(1), start=torch.zeros(2))
    nfe.free_energy(state, evaluations=5000, seed=0, progress=progress)
    assert ("estimate" in capsys.readouterr().err) == bool(progress)


def test_standard_error_may_be_an_object_that_only_writes(monkeypatch):
    monkeypatch.setattr("sys.stderr", SimpleNamespace(write=len, flush=list))
    state = nfe.State(lambda x: x.square().sum(1) / 2, start=torch.zeros(2))
    assert_right(nfe.free_energy(state, evaluations=5000, seed=0), -LOG_2PI, 0.01)


def test_chains_that_cannot_spread_between_many_walls_are_flagged():
    state = nfe.State(lambda x: torch.where((x > 0).all(1), x.square().sum(1) / 2, math.inf), start=torch.ones(150))
    result = nfe.free_energy(state, evaluations=45_000, seed=0)
    assert not result.reliable or abs(result.log_z - 75 * math.log(math.pi / 2)) < 4 * result.stderr


@pytest.mark.long
def test_a_grid_of_curved_valleys_is_right_or_flagged(side=14):
    """Each site is normal about a bent function of two earlier ones, so Z is 1."""

    def energy(x):
        padded = torch.nn.functional.pad(x, (1, 0, 1, 0))
        left, above = padded[:, 1:, :-1], padded[:, :-1, 1:]
        gaps = 2 * (x - 0.5 * left - 0.2 * above - 3 * (left.square() / 3).tanh())
        return (gaps.square() / 2 + LOG_2PI / 2 - math.log(2)).sum((1, 2))

    result = nfe.free_energy(nfe.State(energy, start=torch.zeros(side, side)), evaluations=120_000, seed=0)
    assert not result.reliable or abs(result.log_z) < 4 * result.stderr


@pytest.mark.long
def test_a_tree_of_curved_valleys_is_right(size=95):
    """Each node is normal about a bent function of its parent, so Z is 1. From 0, few chains reach the upper branch."""
    parents, bends = (torch.arange(size) + 1) // 2, torch.linspace(2.0, 4.0, size)

    def energy(x):
        above = torch.nn.functional.pad(x, (1, 0))[:, parents]
        gaps = 2 * (x - 0.5 * above - bends * (above.square() / 3).tanh())
        return (gaps.square() / 2 + LOG_2PI / 2 - math.log(2)).sum(1)

    assert_right(nfe.free_energy(nfe.State(energy, start=torch.zeros(size)), evaluations=300_000, seed=0), 0.0, 0.001)


@pytest.mark.long
def test_the_sites_of_a_chain_are_found_in_turned_coordinates(size=120):
    turn = torch.linalg.qr(torch.randn(size, size, generator=torch.Generator().manual_seed(0), dtype=torch.float64))[0]
    ladder = Phi4Ladder(length=size // 2)
    state = nfe.State(
        lambda x: ladder.energy((x @ turn).view(-1, *ladder.start.shape)), start=torch.zeros(size).double()
    )
    assert_right(nfe.free_energy(state, evaluations=150_000, seed=0), -ladder.log_z, 0.02)


@pytest.mark.long
def test_weakly_coupled_angles_with_two_wells_each_are_sharp(size=150):
    def energy(x):
        return (2 * x).cos().sum(1) / 2 - 0.8 * x.diff(dim=1).cos().sum(1)

    grid = torch.arange(64, dtype=torch.float64) * math.pi / 32
    site, link = (-(2 * grid).cos() / 2).exp() * math.pi / 32, (0.8 * (grid[:, None] - grid).cos()).exp()
    exact = -float((site @ torch.linalg.matrix_power(link * site, size - 1)).sum().log())
    state = nfe.State(energy, start=torch.zeros(size), box=2 * math.pi)
    assert_right(nfe.free_energy(state, evaluations=200_000, seed=0), exact, 0.01)


@pytest.mark.long
def test_a_hub_whose_children_feel_it_only_at_kinks_is_right(children=200):
    slopes = torch.linspace(0.1, 0.8, children)

    def energy(x):
        return x[:, 0].square() / 2 + (x[:, 1:] - slopes * x[:, :1]).abs().sum(1)

    result = nfe.free_energy(nfe.State(energy, start=torch.zeros(children + 1)), evaluations=200_000, seed=0)
    assert_right(result, -LOG_2PI / 2 - children * math.log(2), 0.01)


@pytest.mark.long
def test_chains_that_fall_far_from_their_start_do_not_end_in_a_neck(groups=60):
    """Random effects, whose energy falls for ever as their SD shrinks, beside a Gumbel variable far up its tail."""
    data = 2**0.5 * torch.special.ndtri((torch.arange(groups).double() + 0.5) / groups)

    def energy(x):
        log_sd, effects, far = x[:, :1], x[:, 1:-1], x[:, -1]
        prior = (effects * (-log_sd).exp()).square() / 2 + log_sd
        return (prior + (effects - data).square() / 2).sum(1) + log_sd[:, 0].abs() + far + (-far).clamp(max=300).exp()

    start = torch.cat([torch.zeros(1), data, torch.tensor([1000.0])])
    log_sds = torch.linspace(-12, 4, 4001).double()
    variances = 1 + (2 * log_sds[:, None]).exp()
    marginal = (LOG_2PI - (data.square() / variances + variances.log() + LOG_2PI) / 2).sum(1) - log_sds.abs()
    result = nfe.free_energy(nfe.State(energy, start=start), evaluations=200_000, seed=0)
    assert_right(result, -float(marginal.logsumexp(0)) - math.log(0.004), 0.01)
