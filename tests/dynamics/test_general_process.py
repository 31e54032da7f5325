"""The exact weight forgives a wrong drift, so these tests use the paper's weight and the stationary distribution."""

import math

import pytest
import torch
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx

from neuralfe.dynamics.general import GeneralKernel
from neuralfe.dynamics.kernel import rows
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.alchemical import System

BETA = 2.0
TURN = torch.tensor([[0.0, 1.5], [-1.5, 0.0]])
WIDE = torch.tensor([[1.0, 0.5, 0.0], [0.0, 0.8, 0.6]])
DELTA_F = math.log(2) / BETA  # Of `well` in two dimensions.


def well(x, lam):
    return ((1 + lam) * (x - lam / 2) ** 2 / 2).sum(-1)


def swirl(x, lam):
    return (1 + lam) * (x - lam / 2) @ TURN


def constant_sigma(x, lam):
    return ((1 + lam / 4) * WIDE).expand(len(x), 2, 3)


def varying_sigma(x, lam):
    return WIDE * (1 + 0.5 * torch.tanh(x + x.flip(-1) / 2 - lam))[..., None]


def perfect_escort(x, lam, t):
    return 0.5 - (x - lam / 2) / (2 * (1 + lam))


class Push(nn.Module):
    def forward(self, x, t):
        return torch.stack([0.6 + 0 * x[:, 0], 0.5 * t - 0.3 * x[:, 1], 0.5 + 0.3 * x[:, 0].sin()], -1)


def system_of(**process):
    return System(well, beta=BETA, start=torch.zeros(2), **process)


@torch.no_grad()
def run(kernel, count, reverse=False, **options):
    generator = torch.Generator().manual_seed(1)
    lam = kernel.system.between[int(reverse)].float()
    starts = lam / 2 + torch.randn(count, 2, generator=generator) / (BETA * (1 + lam)).sqrt()
    return Sampler(kernel).run(starts, generator, reverse=reverse, **options)


def paper_weight(paths):
    return -BETA * paths.work + (0 if paths.girsanov is None else paths.girsanov)


def assert_mean(values, expected, largest_error):
    error = float(values.std()) / math.sqrt(len(values))
    assert error < largest_error
    assert float(values.mean()) == pytest.approx(expected, abs=4 * error)


def test_a_varying_sigma_and_a_flux_keep_the_equilibrium():
    still = system_of(sigma=varying_sigma, flux=swirl, between=(0.0, 0.0), duration=0.5)
    x = run(physical_kernel(still, 64), 4000).last["x"]
    for axis in x.T:
        assert_mean(axis, 0.0, 0.012)
        assert_mean(axis**2, 1 / BETA, 0.012)


@pytest.mark.parametrize("control", [None, Push()], ids=["free", "controlled"])
def test_jarzynski_holds_with_a_varying_sigma(control):
    kernel = physical_kernel(system_of(sigma=varying_sigma, flux=swirl, duration=0.5), 64, control)
    assert (kernel.default_weight, kernel.control_size) == ("paper", 3)
    assert_mean((paper_weight(run(kernel, 6000)) + BETA * DELTA_F).exp(), 1.0, 0.025)


def test_the_flux_turns_reverse_paths_the_other_way():
    """The stationary process has E[x(0) ∧ x(T)] = 2e^{−T} sin(ωT)/β."""
    kernel = physical_kernel(system_of(flux=swirl, between=(0.0, 0.0), duration=0.5), 50)
    for reverse in (False, True):
        x = run(kernel, 4000, reverse, keep=True).trajectory["x"]  # In forward order, both times.
        assert_mean(torch.linalg.det(x[[0, -1]].transpose(0, 1)), 2 * math.exp(-0.5) * math.sin(0.75) / BETA, 0.012)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("control", "escort"), [(Push(), None), (None, lambda x, lam, t: torch.sin(2 * x) * t)], ids=["control", "escort"]
)
def test_microscopic_reversibility_holds_path_by_path(control, escort, reverse):
    """The ratio of a path's densities in the two directions tends to the paper's weight, as the root of the step."""
    system = system_of(sigma=constant_sigma, flux=swirl)
    gaps = []
    for steps in (12, 192):
        paths = run(GeneralKernel(system, steps, control, escort), 200, reverse)
        gaps.append(float((paths.log_weight - paper_weight(paths)).square().mean().sqrt()))
    assert gaps[1] < min(gaps[0] / 3, 0.3)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_perfect_escort_gives_every_path_the_free_energy_as_work(reverse):
    errors = [
        float((run(GeneralKernel(system_of(), steps, escort=perfect_escort), 200, reverse).work - change).abs().max())
        for steps in (50, 400)
        for change in [-DELTA_F if reverse else DELTA_F]
    ]
    assert errors[1] < 2 / 400
    assert errors[0] / errors[1] == pytest.approx(8, rel=0.25)


def test_the_escorted_equality_holds_for_an_escort_that_squeezes_unevenly():
    kernel = GeneralKernel(system_of(), 200, escort=lambda x, lam, t: 0.5 - 0.4 * torch.tanh(2 * x - lam))
    assert_mean((paper_weight(run(kernel, 2000)) + BETA * DELTA_F).exp(), 1.0, 0.01)


@pytest.mark.parametrize("sigma", [constant_sigma, varying_sigma])
def test_replay_gives_the_weights_of_the_run(sigma):
    kernel = GeneralKernel(system_of(sigma=sigma, flux=swirl), 8, Push(), perfect_escort)
    paths = run(kernel, 16, keep=True)
    torch.testing.assert_close(Sampler(kernel).replay(paths.trajectory)[0][-1], paths.log_weight, atol=1e-4, rtol=0)


@pytest.mark.parametrize("sigma", [None, varying_sigma])
@torch.no_grad()
def test_a_recorded_step_serves_for_other_states(sigma):
    kernel = physical_kernel(system_of(sigma=sigma, flux=None if sigma is None else swirl), 4)
    generator = torch.Generator().manual_seed(0)

    def arguments(k):
        here, there = rows(kernel.nodes(), k), rows(kernel.nodes(), k + 1)
        x, noise = torch.randn(2, 5, 2, generator=generator)
        return kernel.begin(x, here, None, False), noise, here, there

    recorded = make_fx(lambda *parts: kernel.step(*parts, reverse=False))(*arguments(0))
    other = arguments(2)
    torch.testing.assert_close(recorded(*other), kernel.step(*other, reverse=False))
