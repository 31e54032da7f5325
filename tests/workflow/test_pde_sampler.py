"""The optimal sampler on the engine, the exact variance, and Φ."""

import math

import pytest
import torch
from torch.distributions import Normal, VonMises

import neuralfe as nfe
from neuralfe.catalog.small import example1
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.exact import moments
from neuralfe.samplers.maps import Shift
from neuralfe.systems.starts import sample


@pytest.fixture(scope="module")
def solution():
    return nfe.solve_pde(example1().system, cells=256)


@torch.no_grad()
def run(sampler, distribution, paths):
    return sampler.run(sample(distribution, paths, 0), torch.Generator().manual_seed(1))


def assert_mean(log_weights, exact_log, cap):
    weights = (log_weights - exact_log).exp()
    error = weights.std() / math.sqrt(len(weights))
    assert abs(weights.mean() - 1) < 4 * error < 4 * cap


def test_the_optimal_weights_vary_only_by_the_step(solution):
    coarse, fine = (run(solution.sampler(steps), solution.system.start, 2000) for steps in (32, 512))
    assert_mean(coarse.log_weight, -5 * example1().exact, cap=0.004)
    assert float(coarse.log_weight.std() / fine.log_weight.std()) == pytest.approx(4, rel=0.1)
    assert float((fine.girsanov - 5 * fine.work).std() / fine.log_weight.std()) == pytest.approx(1, abs=0.1)
    assert solution.control_error(solution.sampler(1)) < 1e-3


def test_bennetts_ratio_gains_from_the_control(solution):
    results = (
        nfe.estimate(solution.sampler(32), paths=4000, seed=0),
        nfe.jarzynski(solution.system, paths=4000, steps=32, seed=0),
    )
    controlled, plain = (result.cross_checks["Bennett's ratio"] for result in results)
    assert 10 * controlled.stderr < plain.stderr < 0.03
    for bennett in (controlled, plain):
        assert abs(bennett.delta_f - example1().exact) < 4 * bennett.stderr


def test_the_optimal_sampler_follows_a_sigma_that_depends_on_x():
    distribution = Normal(torch.zeros(1), 0.5**0.5)
    system = nfe.System(
        lambda x, lam: ((1 + lam) * (x - 2 * lam) ** 2 / 2).sum(-1),
        beta=2.0,
        start=distribution,
        sigma=lambda x, lam: (1 + lam / 2 + 0.4 * x.tanh())[..., None],
    )
    paths = run(nfe.solve_pde(system, cells=256).sampler(400), distribution, 500)
    log_weights = paths.girsanov - 2 * paths.work
    assert log_weights.std() < 0.1
    assert log_weights.mean() == pytest.approx(-math.log(2) / 2, abs=0.02)


def test_a_periodic_plane_has_a_start_map_that_inverts_and_tame_weights():
    def energy(x, lam):
        return -2 * (x - 2 * lam).cos().sum(-1) - lam * (x[:, 0] - x[:, 1]).cos()

    distribution = VonMises(torch.zeros(2), 2.0)
    solution = nfe.solve_pde(nfe.System(energy, beta=1.0, start=[0.0, 0.0], box=2 * math.pi), cells=32)
    axis = torch.arange(64).double() * math.pi / 32
    first, last = ((-energy(torch.cartesian_prod(axis, axis), lam)).logsumexp(0) for lam in (0.0, 1.0))
    sampler = solution.sampler(64)
    assert_mean(run(sampler, distribution, 2000).log_weight, last - first, cap=0.004)
    z = sample(distribution, 100, 2) + 4 * math.pi
    x, log_det = sampler.start_map(z.double())
    back, log_det_back = sampler.start_map.inverse(x)
    assert torch.allclose(back.float(), z) and torch.allclose(log_det_back, -log_det)


def test_example_1_has_its_known_spreads(solution):
    shift = Shift(solution.system)
    shift.shift.data.fill_(1.5)
    steered = nfe.Sampler(solution.sampler(1).kernel, shift)
    spreads = [solution.spread(sampler).weight_sd * 5.5913 for sampler in (None, steered)]
    assert spreads == pytest.approx([1170, 5.50], rel=0.005)


def test_an_infinite_variance_is_found():
    # A well that widens at once: the weight e^{0.3x²} has no second moment under N(0, 1).
    system = nfe.System(lambda x, lam: (1 - 0.6 * lam) * x[:, 0] ** 2 / 2, beta=1.0, start=[0.0], duration=0.01)
    assert nfe.solve_pde(system, cells=64).spread().weight_sd == math.inf


class Push(torch.nn.Module):
    def forward(self, x, t):
        return torch.full_like(x, 0.8)


class Cliff(torch.nn.Module):
    def forward(self, x, t):
        return -40 * x**2


def test_a_control_too_steep_for_the_grid_is_named(solution, monkeypatch):
    monkeypatch.setattr(moments, "_MOST_WITH_CONTROL", 1000)
    assert solution.spread(solution.sampler(1)).weight_sd < 0.05
    with pytest.raises(nfe.InputError, match="control is too steep"):
        solution.spread(nfe.Sampler(physical_kernel(solution.system, 4, Cliff())))


def test_phi_and_its_parts_match_a_closed_form():
    distribution = Normal(torch.zeros(1), 0.5**0.5)
    system = nfe.System(lambda x, lam: (x[:, 0] - lam) ** 2 / 2, beta=2.0, start=distribution)
    shift = Shift(system)
    shift.shift.data.fill_(0.3)
    sampler = nfe.Sampler(physical_kernel(system, 100, Push()), shift)
    # The mean lags the well by 0.2 − 0.5e^{−t}, and the work is the integral of that.
    work, kl = 0.2 - 0.5 * (1 - math.exp(-1)), 2 * 0.8**2 / 4 + 2 * 0.3**2 / 2
    result = nfe.estimate(sampler, paths=40_000, seed=0)
    assert result.mean_work == pytest.approx(work, abs=0.015)
    assert result.diagnostics["kl"] == pytest.approx(kl, abs=0.02)
    assert result.diagnostics["phi"] == pytest.approx(work + kl / 2, abs=0.015)
    assert result.diagnostics["phi"] > result.delta_f + 10 * result.stderr
    assert result.weight_sd == pytest.approx(nfe.solve_pde(system, cells=128).spread(sampler).weight_sd, rel=0.05)


def test_what_cannot_be_done_is_refused(solution, tmp_path):
    with pytest.raises(nfe.InputError, match="can be saved"):
        solution.sampler(4).save(tmp_path)
    with pytest.raises(nfe.InputError, match="the very system"):
        solution.spread(nfe.Sampler(physical_kernel(example1().system, 4)))
