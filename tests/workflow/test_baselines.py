import math

import numpy as np
import pytest
import torch
from checks import assert_right
from torch.distributions import Normal

import neuralfe as nfe
from neuralfe.catalog import built_in, traps
from neuralfe.catalog.entry import by_quadrature
from neuralfe.catalog.small import harmonic, quartic


def stiffening(x, lam):
    return (1 + 3 * lam) * (x**2).sum(-1) / 2


@pytest.mark.parametrize("form", ["point", "samples", "distribution"])
def test_every_form_of_start_gives_the_closed_form(form):
    draws = torch.randn(600, 2, generator=torch.Generator().manual_seed(0)) / 2**0.5
    starts = {
        "point": torch.tensor([3.0, -3.0]),
        "samples": nfe.Samples(draws, chains=np.arange(600) % 6),
        "distribution": Normal(torch.zeros(2), 0.5**0.5),
    }
    result = nfe.jarzynski(nfe.System(stiffening, beta=2.0, start=starts[form]), paths=20000, steps=32, seed=1)
    assert_right(result, math.log(4) / 2, cap=0.004)
    assert result.mean_work > result.delta_f


def test_the_exact_weight_has_no_step_bias_where_the_papers_has():
    system = nfe.System(stiffening, beta=1.0, start=Normal(torch.zeros(1), 1.0))
    exact, paper = (
        nfe.jarzynski(system, paths=200_000, steps=5, weight=weight, seed=2) for weight in ("exact", "paper")
    )
    assert_right(exact, math.log(2), cap=0.003)
    assert paper.delta_f - math.log(2) > 8 * paper.stderr
    assert not paper.reliable


def test_a_protocol_that_changes_nothing_does_no_work():
    system = nfe.System(stiffening, beta=1.0, start=torch.zeros(3), between=(0.3, 0.3))
    result = nfe.jarzynski(system, paths=10000, steps=64, seed=3)
    assert not result.record.work.any()
    assert_right(result, 0.0, cap=0.002)


def test_the_profile_and_an_end_average_match_the_closed_form():
    system = harmonic(distance=1.0, stiffening=3.0).system
    result = nfe.jarzynski(system, paths=50000, steps=64, observable=lambda x: torch.cat([x, x**2], -1), seed=4)
    profile = result.profile
    assert profile.stderr.max() < 0.01
    assert (abs(profile.delta_f - np.log(1 + 2 * profile.at) / 2) <= 4 * profile.stderr).all()
    assert result.average.stderr.max() < 0.03
    assert (abs(result.average.value - [1, 4 / 3]) < 4 * result.average.stderr).all()


def test_paths_that_die_at_a_wall_are_allowed_for():
    entry = traps.wall()
    result = nfe.jarzynski(entry.system, paths=40000, steps=64, seed=5)
    assert result.diagnostics["reverse_survival"] < 0.7
    assert_right(result, entry.exact, cap=0.03)


@pytest.mark.parametrize(
    ("entry", "advice"),
    [(built_in("example1"), "paths or more"), (quartic(duration=0.01), "More paths would not help")],
    ids=["example1", "quartic"],
)
def test_fast_plain_switching_is_marked_unreliable(entry, advice):
    result = nfe.jarzynski(entry.system, paths=10000, steps=128, seed=6)
    assert not result.reliable
    assert advice in result.warnings[0]
    assert result.interval[0] < entry.exact < result.interval[1]


def test_annealing_matches_quadrature_along_the_profile():
    entry = built_in("example1")
    result = nfe.anneal(entry.system, seed=7)
    assert_right(result, entry.exact, cap=0.003)
    for at, delta_f, stderr in zip(
        *(getattr(result.profile, name)[4::4] for name in ("at", "delta_f", "stderr")), strict=True
    ):
        assert abs(delta_f - by_quadrature(entry.system, -8, 8, at)) < 4 * stderr < 0.012


@pytest.mark.parametrize("trap", [traps.hidden_well, traps.two_wells])
def test_annealing_finds_wells_behind_a_barrier(trap):
    entry = trap()
    assert_right(nfe.anneal(entry.system, seed=8), entry.exact, cap=0.05)


def beside_a_needle(width):
    def energy(x, lam):
        needle = ((x - 3.5) / width).square().sum(-1) / 2 + 2 * math.log(width) + 30 - 32 * lam
        return -torch.logaddexp(-x.square().sum(-1) / 2, -needle)

    return nfe.System(energy, beta=1.0, start=torch.zeros(2)), -math.log(1 + math.exp(2))


def test_a_deep_and_narrow_well_that_only_heat_finds_is_not_passed_over():
    system, exact = beside_a_needle(0.1)
    result = nfe.anneal(system, seed=9)
    # The direct route stands, with heat as its cross-check, when a chain of its own strays into the well.
    by_heat = {result.method: result, **result.cross_checks}["annealing through a higher temperature"]
    assert abs(by_heat.delta_f - exact) < 4 * by_heat.stderr < 2  # Missed, it is 2.13.
    assert abs(result.delta_f - exact) < 4 * result.stderr or not result.reliable


def test_a_well_that_heat_barely_finds_lies_within_the_interval():
    system, exact = beside_a_needle(0.05)
    result = nfe.anneal(system, seed=9)
    assert result.interval[0] < exact < result.interval[1]
