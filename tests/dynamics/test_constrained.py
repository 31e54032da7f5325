import math
from types import SimpleNamespace

import pytest
import torch
from charted_cases import CASES, exact_starts, free_energy_of, part_of
from torch import nn

from neuralfe.dynamics.kernel import rows
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.runtime.run import Run
from neuralfe.samplers.kinds.physical import exact_weight_serves
from neuralfe.samplers.sampler import Sampler

PLANAR = ["ellipse", "constant-diffusion", "varying-diffusion"]


class Push(nn.Module):
    def __init__(self, size, strength):
        super().__init__()
        self.push = nn.Parameter(strength * torch.tensor([1.0, -2.0, 1.5])[:size])

    def forward(self, y, t):
        return self.push.to(y) * (1 + t) + 0 * y[:, :1]


def in_double(name, **options):
    return CASES[name](start=torch.ones(CASES[name]().system.dim, dtype=torch.float64), **options)


def central_differences(function, y):
    """The last axis is that of the derivative."""
    return torch.stack([function(y + step) - function(y - step) for step in 1e-4 * torch.eye(len(y))], -1) / 2e-4


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_mean_force_averages_to_the_slope_of_the_profile(name):
    case = in_double(name, tau=0.4)
    z = case.system.between.mean(0)
    y, log_weights = case.points(z)
    mean_force = physical_kernel(case.system, 1).geometry.evaluate(y, {"lam": z})["mean_force"]
    slope = central_differences(lambda at: case.profile([at.reshape(z.shape)])[0], z.reshape(-1))
    assert torch.allclose(log_weights.softmax(0) @ mean_force, slope, atol=1e-5)


@pytest.mark.parametrize("name", [*PLANAR, "two-coordinates"])
@pytest.mark.parametrize("reverse", [False, True])
@torch.no_grad()
def test_a_short_step_has_the_drift_and_noise_of_the_papers_equation(name, reverse):
    case = in_double(name, tau=0.4)
    system, steps = case.system, 100_000
    size = physical_kernel(system, 1).control_size
    kernel = physical_kernel(system, steps, Push(size, 1.0))
    y = case.points(system.between[int(reverse)])[0][270]

    def coefficients(at):
        sigma = (torch.eye(system.dim).double() if system.sigma is None else system.sigma(at[None])[0]) / 0.4**0.5
        gradient = central_differences(lambda point: system.coordinate(point[None]).reshape(-1), at)
        normals = sigma @ sigma.T @ gradient.T @ torch.linalg.inv(gradient @ sigma @ sigma.T @ gradient.T)
        p_sigma = sigma - normals @ gradient @ sigma
        return p_sigma @ sigma.T, normals, p_sigma

    pa, normals, p_sigma = coefficients(y)
    drift = central_differences(lambda at: coefficients(at)[0], y).diagonal(dim1=1, dim2=2).sum(-1)
    drift -= pa @ central_differences(lambda at: system.energy(at[None])[0], y)
    driven = normals @ (system.between[1] - system.between[0]).reshape(-1)
    drift += -driven if reverse else driven + p_sigma @ kernel.control.push.double()

    # These 2n noises have a standard normal's first three moments.
    noise = math.sqrt(system.dim) * torch.cat([torch.eye(system.dim), -torch.eye(system.dim)]).double()
    here, there = (rows(kernel.nodes(), index) for index in ((-1, -2) if reverse else (0, 1)))
    state = kernel.begin(y.expand_as(noise), here, None, reverse)
    moves = kernel.step(state, noise, here, there, reverse)["x"] - y
    assert torch.allclose(moves.mean(0) * steps, drift, atol=0.01)
    assert torch.allclose(moves.T.cov(correction=0) * steps, 2 * pa, atol=0.01)


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_exact_weight_holds_in_three_steps_although_projections_fail(name):
    case, generator = part_of(name, 0.2, tau=4.0), torch.Generator().manual_seed(1)
    sampler = Sampler(physical_kernel(case.system, 3))
    forward = sampler.run(exact_starts(case, 0, 20_000, generator), generator)
    reverse = sampler.run(exact_starts(case, 1, 10_000, generator), generator, reverse=True)
    estimate, error = free_energy_of(forward.log_weight)
    loss, loss_error = free_energy_of(reverse.log_weight.isfinite().log())
    error = math.hypot(error, loss_error)
    assert error < 0.012
    assert abs(estimate - loss - case.profile(case.system.between[1:])) < 4 * error


@pytest.mark.parametrize("name", ["radius-10", "two-coordinates", "varying-diffusion"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@torch.no_grad()
def test_every_living_path_stays_on_its_level_set(name, dtype):
    case, generator = CASES[name](start=torch.ones(CASES[name]().system.dim, dtype=dtype)), torch.Generator()
    kernel, gaps = physical_kernel(case.system, 20), []

    def measure(index, state):
        gaps.append(case.system.offset(state["x"], kernel.lams[index])[state["log_ratio"].isfinite()].abs().max())

    Sampler(kernel).run(exact_starts(case, 0, 200, generator), generator, observers=[measure])
    assert max(gaps) < 64 * torch.finfo(dtype).eps * case.system.between.max()


@pytest.mark.parametrize("name", PLANAR)
@torch.no_grad()
def test_papers_weight_holds_under_a_control_whose_normal_part_is_dropped(name):
    case, generator = part_of(name, 0.3, tau=20.0), torch.Generator().manual_seed(2)
    size = physical_kernel(case.system, 1).control_size
    paths = Sampler(physical_kernel(case.system, 25, Push(size, 0.25))).run(
        exact_starts(case, 0, 5000, generator), generator
    )
    alive = paths.log_weight.isfinite()
    estimate, error = free_energy_of((paths.girsanov - paths.work)[alive])
    assert alive.float().mean() > 0.998 and error < 0.015
    assert abs(estimate - case.profile(case.system.between[1:])) < 4 * error
    unprojected = (0.25 * torch.tensor([1.0, -2.0, 1.5])[:size]).square().sum() / 4 * 7 / 3
    assert 0.1 * unprojected < -paths.girsanov[alive].mean() < 0.9 * unprojected


@torch.no_grad()
def test_crooks_relation_holds_for_the_reversed_process():
    case, generator = CASES["ellipse"](tau=5.0), torch.Generator().manual_seed(3)
    sampler, delta_f = Sampler(physical_kernel(case.system, 40)), case.profile([2.5])
    work = sampler.run(exact_starts(case, 0, 8000, generator), generator).work
    undone = -sampler.run(exact_starts(case, 1, 8000, generator), generator, reverse=True).work
    for low, high in [(-math.inf, 1.3), (1.3, 2.0), (2.0, math.inf)]:
        tilted, seen = (delta_f - work).exp() * ((low < work) & (work < high)), ((low < undone) & (undone < high)) * 1.0
        error = math.sqrt((tilted.var() + seen.var()) / 8000)
        assert error < 0.1 * seen.mean()
        assert abs(tilted.mean() - seen.mean()) < 4 * error


@pytest.mark.parametrize("name", ["two-coordinates", "varying-diffusion"])
def test_replayed_paths_have_the_same_weights_and_paths_can_be_differentiated(name):
    case = part_of(name, 0.2, tau=40.0, start=in_double(name).system.start)
    control = Push(3, 0.3).double()
    sampler, starts = Sampler(physical_kernel(case.system, 4, control)), case.points(case.system.between[0])[0][::250]

    def run():
        return sampler.run(starts, torch.Generator().manual_seed(4), keep=True)

    def outcome(push):
        control.push.data = push
        return (run().log_weight + run().work).sum()

    paths, push = run(), control.push.detach().clone()
    assert torch.allclose(sampler.replay(paths.trajectory)[0][-1], paths.log_weight)
    (gradient,) = torch.autograd.grad(outcome(push), control.push)
    with torch.no_grad():
        assert torch.allclose(gradient, central_differences(outcome, push), rtol=1e-4)


@pytest.mark.parametrize(("ripples", "serves"), [(0.5, True), (2.0, False)])
def test_the_exact_weight_is_preferred_where_it_is_tame_although_sigma_varies(ripples, serves):
    def sigma(y):
        return torch.diag_embed(1 + 0.5 * (ripples * y).sin())

    case, generator = CASES["ellipse"](sigma=sigma), torch.Generator().manual_seed(5)
    ends = [SimpleNamespace(x=exact_starts(case, end, 512, generator)) for end in (0, 1)]
    explored, kernel = (
        SimpleNamespace(system=case.system, ends=ends, run=Run(seed=0)),
        physical_kernel(case.system, 256),
    )
    assert exact_weight_serves(explored, kernel) == serves
    with torch.no_grad():
        paths = Sampler(kernel).run(ends[0].x, generator)
    assert bool((paths.log_weight + paths.work)[paths.log_weight.isfinite()].var() < 1.5) == serves
