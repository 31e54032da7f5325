import json
import math

import pytest
import torch
from checks import assert_right
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Binomial, Uniform

import neuralfe as nfe
from neuralfe.catalog import built_in
from neuralfe.cli import main
from neuralfe.geometry.bounds import Bounds

INF = math.inf


@pytest.fixture(autouse=True)
def small(short_training, monkeypatch):
    short_training(60)
    monkeypatch.setattr("neuralfe.mcmc.exploration._afford", lambda *_: (512, 0.5))


def coin(p):
    return -Binomial(30, p[:, 0]).log_prob(torch.tensor(4.0))


def well(x):
    return x.square().sum(-1) / 2


@pytest.mark.parametrize(("method", "cap"), [(nfe.anneal, 0.02), (nfe.free_energy, 0.002)])
@pytest.mark.long
def test_each_kind_of_bound_gives_the_closed_form_and_is_never_crossed(method, cap):
    low, high = torch.tensor([0.0, 1.0, -INF, -INF]), torch.tensor([1.0, INF, -2.0, INF])

    def energy(x):
        assert ((x > low) & (x < high)).all()
        return (coin(x) + 2 * x[:, 1] - x[:, 2] + well(x[:, 3:])) / 3

    result = method(nfe.State(energy, start=[0.5, 2.0, -3.0, 0.0], beta=3.0, bounds=(low, high)), seed=0)
    log_z = -math.log(31) - 2 - math.log(2) - 2 + math.log(2 * math.pi) / 2
    assert_right(result, -log_z / 3, cap)
    assert result.log_z == -3 * result.delta_f and "ln Z = " in str(result) and result.profile is None
    assert abs(result.samples.weights @ result.samples.x[:, 0].double() - 5 / 32) < 0.02


@pytest.mark.parametrize("start", [torch.tensor([0.5]), Uniform(torch.zeros(1), 1.0)], ids=["point", "prior"])
@pytest.mark.long
def test_a_system_with_bounds_gives_the_evidence_of_a_coin(start):
    result = nfe.free_energy(nfe.System(lambda p, lam: lam * coin(p), beta=1.0, start=start, bounds=(0, 1)), seed=0)
    assert_right(result, math.log(31), cap=0.002)
    assert result.log_z == -result.delta_f


@given(st.floats(width=32), st.sampled_from([(0, 1), (-1e6, 1e-3), (5, INF), (-INF, 0), (1e-20, 2e-20)]))
def test_any_number_maps_strictly_inside_the_bounds(u, pair):
    low, high = torch.tensor(pair)
    start = (low + high) / 2 if (high - low).isfinite() else low + 1 if low.isfinite() else high - 1
    assert low < Bounds((low, high), start.reshape(1, 1)).bounded(torch.tensor([[u]])) < high


@pytest.mark.parametrize(
    ("energy", "options", "words"),
    [
        (well, {"start": [2.0], "bounds": (0, 1)}, "Coordinate 0 of start is 2"),
        (well, {"start": [0.5], "bounds": (1, 0)}, "below its high"),
        (well, {"start": [0.5], "bounds": (torch.zeros(3), 1)}, r"shape \(1,\)"),
        (well, {"start": [0.5], "bounds": (0, 1), "box": 1}, "one or the other"),
        (lambda x: (x - 1).log().sum(-1), {"start": [0.5]}, "NaN"),
        (lambda x, lam: well(x), {"start": [0.5]}, "TypeError"),
        (lambda x: well(x.reshape(-1, 3)), {"start": nfe.Samples(torch.ones(3, 50))}, "shape"),
        (lambda x: well(x[:, :1]) + 0 * x[:, 1], {"start": [0.0, 0.0]}, "infinite"),
        (lambda x: x.square().log1p().sum(-1) / 4, {"start": [0.0]}, "infinite"),
        (lambda x: x.log().sum(-1) + well(x), {"start": [1.0], "bounds": (0, INF)}, "infinite"),
        (lambda x: (1 / x).sum(-1), {"start": [1.0], "bounds": (0, INF)}, "infinite"),
    ],
)
def test_a_bad_state_is_refused_with_its_cause(energy, options, words):
    with pytest.raises(nfe.InputError, match=words):
        nfe.free_energy(nfe.State(energy, **options), seed=0)


@pytest.mark.parametrize("method", [nfe.jarzynski, nfe.thermodynamic_integration, nfe.solve_pde, nfe.learn_protocol])
def test_methods_that_follow_lambda_refuse_one_state(method):
    with pytest.raises(nfe.InputError, match="only one"):
        method(nfe.State(well, start=[0.0]))


def test_like_particles_that_never_pass_each_other_count_in_every_order():
    def energy(x):
        return well(x) - 12 * (x[:, 0] - x[:, 1]).abs().log()

    log_z = math.log(2 * math.pi) + math.lgamma(13) - math.lgamma(7)
    assert_right(nfe.free_energy(nfe.State(energy, start=[-2.0, 2.0], max_heat=1), seed=0), -log_z, cap=0.003)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [(lambda x: x, None), (torch.abs, "never visit"), (lambda x: x + 0.5 * x.sign(), "do not have")],
    ids=["sound", "one mode", "not converged"],
)
def test_a_users_draws_are_checked(spoil, words):
    def energy(x):
        return -torch.logaddexp(-well(x - 4), -well(x + 4))

    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(2000, 2, generator=generator) + 4 * torch.randn(2000, 1, generator=generator).sign()
    result = nfe.free_energy(nfe.State(energy, start=nfe.Samples(spoil(draws))), seed=0)
    assert_right(result, -math.log(4 * math.pi), cap=0.003)
    assert result.warnings == () if words is None else words in result.warnings[0]


@pytest.mark.parametrize(
    ("method", "evaluations", "reliable"),
    [(nfe.anneal, 3_000, False), (nfe.anneal, 1_500_000, True), (nfe.free_energy, 1_500_000, True)],
)
def test_a_budget_of_evaluations_is_counted_and_never_exceeded(method, evaluations, reliable):
    entry, calls = built_in("example1"), []
    system = nfe.System(lambda x, lam: calls.append(len(x)) or entry.system.energy(x, lam), beta=5.0, start=[-1.0])
    probes = sum(calls)
    result = method(system, evaluations=evaluations, seed=0)
    assert result.energy_evaluations + probes == sum(calls) <= evaluations
    if reliable:
        assert_right(result, entry.exact, cap=0.02)
    else:
        assert not result.reliable and "Allow about" in result.warnings[0]


def test_the_command_line_takes_a_state_and_a_budget(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mine.py").write_text(
        "import neuralfe\nstate = neuralfe.State(lambda x: (x * x).sum(-1), start=[0.0, 0.0])"
    )
    words = [
        "run",
        f"{tmp_path / 'mine.py'}:state",
        "--evaluations",
        "2e6",
        "--seed",
        "0",
        "--json",
        "--out",
        str(tmp_path),
    ]
    done = CliRunner().invoke(main, words)
    assert done.exit_code == 0, done.output
    assert json.loads(done.stdout)["energy_evaluations"] <= 2e6
    result = nfe.load_result(tmp_path)
    assert abs(result.log_z - math.log(math.pi)) < 4 * result.stderr < 0.002
