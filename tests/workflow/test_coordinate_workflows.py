import math
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from charted_cases import CASES, part_of
from checks import assert_right

import neuralfe as nfe
from neuralfe.catalog import built_in, example2
from neuralfe.catalog.example2_optimal import optimal_sampler
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.geometry.level_set import LevelSet

CHECKPOINT = Path(__file__).resolve().parents[2] / "checkpoints" / "example2"


@pytest.fixture(autouse=True)
def small_exploration(monkeypatch):
    monkeypatch.setattr("neuralfe.mcmc.exploration._afford", lambda *_: (512, 0.5))
    monkeypatch.setattr("neuralfe.mcmc.schedules._STAGES", 120)


def assert_profile(result, exact, cap):
    profile = result.profile
    expected = np.array([float(exact(z)) for z in torch.as_tensor(profile.at)])
    expected -= expected[0]
    assert_right(result, expected[-1], cap)
    assert profile.stderr.max() <= cap
    assert (np.abs(profile.delta_f - expected) <= 4 * profile.stderr + 1e-12).all()


def along_first_axis(energy, start, between=(0.0, 1.0), **options):
    return nfe.CoordinateSystem(energy, lambda y: y[:, 0], beta=1.0, start=start, between=between, **options)


def test_the_checkpoint_of_example_2_has_tame_weights_and_the_exact_profile():
    sampler = nfe.load(CHECKPOINT, built_in("example2").system)
    result = nfe.estimate(sampler, paths=8000, seed=0)
    assert sampler.steps <= 64 and result.weight_sd * math.exp(-5 * result.delta_f) <= 0.1
    assert_profile(result, example2.exact_profile, 1e-4)


def test_the_pdes_control_makes_the_papers_weight_of_example_2_nearly_constant():
    system, solution = example2.example2(0.3, 0.6), nfe.solve_pde(example2.radial_system(0.3, 0.6))
    assert solution.delta_f == pytest.approx(-0.34211165, abs=1e-6)
    bonds = 5 + 0.02**0.5 * torch.randn(2000, 2, generator=torch.Generator().manual_seed(0))
    y = system.examples / 5 * (bonds[:, [0, 0, 1]] + torch.tensor([0.004, 0.004, 0.0]))  # The factor r shifts BC.
    with torch.no_grad():
        paths = optimal_sampler(system, solution, 100).run(y, torch.Generator().manual_seed(1))
    assert (paths.girsanov - 5 * paths.work).std() < 0.1
    weights = paths.log_weight.exp()
    assert abs(weights.mean() - 5.532049) < 4 * weights.std() / 2000**0.5 < 0.1


def test_plain_paths_do_the_work_of_the_papers_table():
    system = example2.example2(0.3)
    system.max_heat = 1
    result = nfe.jarzynski(system, paths=6000, steps=128, weight="paper", seed=0)
    assert abs(result.mean_work - 0.29) < 4 * result.record.work.std() / 6000**0.5 < 0.04


def test_the_main_job_finds_a_profile_and_an_average_on_the_last_level_set(short_training, monkeypatch):
    short_training(96)
    monkeypatch.setattr("neuralfe.control.estimator.USUAL_PATHS", 12_000)
    case = CASES["radius-3"](max_heat=1)
    result = nfe.free_energy(case.system, observable=lambda y: y[:, 0], seed=0)
    assert result.method == "transport sampler"
    assert_profile(result, lambda z: case.profile([z]), 0.01)
    y, log_weights = case.points(case.system.between[1])
    assert abs(result.average.value - float(log_weights.softmax(0) @ y[:, 0])) < 4 * result.average.stderr < 0.1


@pytest.mark.parametrize("name", ["radius-10", "ellipse", "two-coordinates"])
def test_profiles_on_curved_level_sets_are_right_and_need_the_determinant(name, monkeypatch):
    case = part_of(name, 0.3, tau=4.0, max_heat=1)
    steps = 32 if name == "ellipse" else 16  # With longer steps, the allowance for its dead paths reaches the cap.
    run = partial(nfe.jarzynski, case.system, paths=32_000, steps=steps, seed=0)
    assert_profile(result := run(), lambda z: case.profile([z]), 0.01)
    if name == "ellipse":
        monkeypatch.setattr(LevelSet, "log_density", lambda self, state: -state["energy"])
        assert abs(run().delta_f - result.delta_f) > 0.2


@pytest.mark.parametrize("method", [nfe.anneal, partial(nfe.thermodynamic_integration, points=7)])
def test_annealing_and_the_mean_force_give_the_profile(method):
    case = part_of("varying-diffusion", 0.3, max_heat=1)
    assert_profile(method(case.system, seed=0), lambda z: case.profile([z]), 0.02)


def test_the_fluctuation_theorem_holds_under_a_driving_field():
    field = nfe.FeedbackProtocol(lambda y, z, t: 0.6 + 0.3 * torch.tanh(y[:, 1]) - 0.5 * (z - 0.5 - 0.6 * t))
    case = part_of("ellipse", 0.3, protocol=field, tau=10.0, max_heat=1)
    result = nfe.fluctuation_theorem(case.system, paths=6000, steps=24, seed=0)
    assert_right(result, float(case.profile([1.1])), 0.04)


@pytest.mark.parametrize("objective", ["cross-entropy", "phi", "log-variance"])
def test_each_objective_learns_a_tangent_control_and_a_start(objective, short_training):
    short_training(32)
    system = along_first_axis(lambda y: (y[:, 1] - 2 * y[:, 0]) ** 2 / 2, [0.0, 0.0], max_heat=1)
    sampler = nfe.train(system, kind="physical", objective=objective, start_map="shift", steps=4, seed=0)
    starts = torch.randn(4000, 2, generator=torch.Generator().manual_seed(0)) * torch.tensor([0.0, 1.0])
    with torch.no_grad():
        weights, plain = (
            part.run(starts, torch.Generator().manual_seed(1)).log_weight.exp()
            for part in (sampler, nfe.Sampler(physical_kernel(system, 4)))
        )
    assert weights.log().var() < plain.log().var() / 4 and weights.std() < 1
    assert abs(weights.mean() - 1) < 4 * weights.std() / 4000**0.5


def test_an_angle_passes_its_cut():
    def energy(y):
        return 2 * (y.norm(dim=-1) - 3) ** 2 + y[:, 1]

    def exact(angle):
        r = torch.linspace(0.01, 8, 2000).double()
        return -(r.log() - energy(r[:, None] * torch.stack([angle.cos(), angle.sin()]))).logsumexp(0)

    settings = {"beta": 1.0, "start": [0.0, -3.0], "between": (2.8, 3.6), "max_heat": 1}
    build = partial(nfe.CoordinateSystem, energy, example2.angle, **settings)
    assert_profile(nfe.jarzynski(build(period=2 * math.pi), paths=3000, steps=16, seed=0), exact, 0.015)
    with pytest.raises(nfe.InputError, match=r"from z = 3\.1.* give `period`"):
        nfe.anneal(build(), seed=0)


def test_a_soft_direction_beside_stiff_ones_is_filled():
    def energy(y):
        return 5000 * (y[:, 1] - y[:, 2]) ** 2 + (1 + y[:, 0]) * (y[:, 1] - 1) ** 2 / 2 + 5000 * y[:, 3] ** 2

    result = nfe.anneal(along_first_axis(energy, torch.zeros(4), max_heat=1), seed=0)
    assert_profile(result, lambda z: (1 + z).log() / 2, 0.01)


def test_a_free_translation_cancels_but_a_plateau_is_refused():
    def distance(y):
        return (y[:, 0] - y[:, 1]).norm(dim=-1)

    settings = {"beta": 1.0, "start": [[0.0, 0.0], [1.0, 0.0]], "between": (1.0, 1.5), "tau": 8.0, "max_heat": 1}
    pair = nfe.CoordinateSystem(lambda y: distance(y) ** 2, distance, **settings)
    assert_profile(nfe.jarzynski(pair, paths=4000, steps=16, seed=0), lambda r: r**2 - r.log(), 0.01)
    with pytest.raises(nfe.InputError, match="run away"):
        nfe.anneal(along_first_axis(lambda y: -3 * (-(y[:, 1] ** 2)).exp(), [0.0, 0.0]), seed=0)


def test_both_sheets_of_a_level_set_count():
    settings = {"beta": 1.0, "start": [1.0, 0.0], "between": (1.0, 2.0), "max_heat": 1}
    system = nfe.CoordinateSystem(lambda y: (y + 0.7).square().sum(-1) / 2, lambda y: y[:, 0] ** 2, **settings)
    result = nfe.jarzynski(system, paths=4000, steps=16, seed=0)
    assert_profile(result, lambda z: z / 2 + z.log() / 2 - (0.7 * z.sqrt()).cosh().log(), 0.01)


def test_a_faint_channel_that_opens_only_on_the_way_is_not_missed_in_silence():
    def energy(y):
        return 20 * (y[:, 1] ** 2 - 1) ** 2 + (10 - 8 * torch.sin(math.pi * y[:, 0]) ** 2) * torch.sigmoid(12 * y[:, 1])

    result = nfe.jarzynski(along_first_axis(energy, [0.0, -1.0], duration=0.05), paths=8000, steps=16, seed=0)
    assert not result.reliable and "Near z = 0.5 the paths miss" in result.warnings[0]
    assert abs(result.profile.delta_f[8] + math.log1p(math.exp(-2))) < 4 * result.profile.stderr[8] < 1


def radius(y):
    return y.norm(dim=-1)


@pytest.mark.parametrize(
    ("coordinate", "between", "message"),
    [
        (radius, (-1.0, 1.0), r"level set z = -1\.0.* may not exist\. Check `between`"),
        (lambda y: y[:, 0].tanh(), (0.5, 1.5), r"from z = (0\.99|1 ).* does not exist.* Keep `between`"),
        (lambda y: y[:, 0] ** 3, (-1.0, 1.0), r"to z = -?(0\b|\d.*e-).* gradient vanishes"),
        (lambda y: y[:, :1] * torch.tensor([1.0, 2.0]), ((0, 0), (1, 2)), r"dependent, at z = \[1\.0, 2\.0\]"),
        (lambda y: torch.stack([y[:, 0], radius(y)], 1), ((0.5, 1), (2, 1)), r"from z = (0\.99|1,).* dependent"),
    ],
)
def test_a_singular_coordinate_is_named_with_its_place(coordinate, between, message):
    system = nfe.CoordinateSystem(lambda y: radius(y) ** 2, coordinate, beta=1, start=[1, 0.5, 0.2], between=between)
    with pytest.raises(nfe.InputError, match=message):
        nfe.anneal(system, seed=0)
