"""`simulate` and the losses, on a trap V = (x − 2t)²/2 at β = 1, where all is Gaussian and ΔF = 0."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import AffineTransform, Normal

import neuralfe as nfe
from neuralfe.catalog import built_in

STEPS = 16


def trap(start=None):
    start = Normal(torch.zeros(1).double(), 1.0) if start is None else start
    return nfe.System(lambda x, lam: (x - 2 * lam).square().sum(-1) / 2, beta=1.0, start=start, max_heat=1)


class Constant(nn.Module):
    def __init__(self, force):
        super().__init__()
        self.force = nn.Parameter(torch.tensor(force).double())

    def forward(self, x, t):
        return self.force.expand_as(x)


def assert_mean(values, exact, cap):
    error = float(values.std()) / math.sqrt(len(values))
    assert abs(float(values.mean()) - exact) < 4 * error < 4 * cap


def exact_phi(force, shift):
    """−E[ln w] of Euler's chain under a constant force, from the recursion of its mean and variance."""
    dt, mean, variance, total = 1 / STEPS, shift, 1.0, -0.5
    for k in range(STEPS):
        later = mean + dt * (2 * k * dt - mean + force)
        # The step back has the residual x − (1 − dt)·x′ − dt·λ′, with x′ = (1 − dt)·x + … + √(2dt)·noise.
        residual = mean - (1 - dt) * later - dt * 2 * (k + 1) * dt
        spread = (1 - (1 - dt) ** 2) ** 2 * variance + (1 - dt) ** 2 * 2 * dt
        total = total + (residual**2 + spread) / (4 * dt) - 0.5
        mean, variance = later, (1 - dt) ** 2 * variance + 2 * dt
    return total + ((mean - 2) ** 2 + variance) / 2


@settings(max_examples=8)
@given(st.floats(0.5, 2.0), st.floats(0.5, 1.5), st.floats(1.0, 1.3))
@torch.no_grad()
def test_the_weights_have_the_mean_one_under_any_control_and_start(force, shift, scale):
    found = nfe.simulate(
        trap(), Constant(force), paths=20_000, steps=STEPS, start=AffineTransform(shift, scale), seed=0
    )
    assert found.x.shape == (STEPS + 1, 20_000, 1) and found.t.tolist() == pytest.approx([k / 16 for k in range(17)])
    assert_mean(found.log_weight.exp(), 1.0, cap=0.02)
    assert_mean(found.x[0, :, 0], shift, cap=0.01)


def test_the_work_and_girsanovs_ratio_are_those_of_the_returned_path():
    found = nfe.simulate(
        trap(), lambda x, t: x.sin() + t, paths=5, steps=STEPS, start=AffineTransform(0.3, 2.0), seed=0
    )
    x, t, dt = found.x[..., 0], found.t[:, None], 1 / STEPS
    plain = x[:-1] + dt * (2 * t[:-1] - x[:-1])
    steps = [Normal(mean, (2 * dt) ** 0.5).log_prob(x[1:]) for mean in (plain, plain + dt * (x.sin() + t)[:-1])]
    first = Normal(0.0, 1.0).log_prob(x[0]) - Normal(0.3, 2.0).log_prob(x[0])
    assert torch.allclose(found.log_ratio, first + (steps[0] - steps[1]).sum(0), atol=1e-5)
    assert torch.allclose(found.work, ((x[:-1] - 2 * t[1:]) ** 2 - (x[:-1] - 2 * t[:-1]) ** 2).sum(0) / 2)


@pytest.mark.parametrize("how", ["through the paths", "losses.phi"])
def test_phi_and_its_gradient_are_those_of_the_gaussian_chain(how):
    system, control, shift, found = trap(), Constant(0.4), torch.tensor(0.2).double().requires_grad_(), []
    for seed in range(24):
        options = {"paths": 1000, "steps": STEPS, "start": AffineTransform(shift, 1.0), "seed": seed}
        if how == "losses.phi":
            phi = nfe.losses.phi(system, control, **options)
        else:
            phi = -nfe.simulate(system, control, **options).log_weight.mean()
        found.append(torch.stack([phi.detach(), *torch.autograd.grad(phi, (control.force, shift))]))
    exact = exact_phi(control.force, shift)
    for values, value in zip(
        torch.stack(found).T, (exact, *torch.autograd.grad(exact, (control.force, shift))), strict=True
    ):
        assert_mean(values, value.item(), cap=0.03)


@pytest.mark.parametrize("loss", [nfe.losses.cross_entropy, nfe.losses.log_variance])
def test_a_loss_finds_the_optimal_start_which_is_a_shift(loss):
    """u* = 4(1 − e^{t − 1}), and μ₀* is μ₀ moved by 2(1 − 1/e)."""
    system, shift = trap(), torch.zeros(()).double().requires_grad_()
    optimizer = torch.optim.SGD([shift], lr=0.3)
    for seed in range(20):
        optimizer.zero_grad()
        start = AffineTransform(shift, 1.0)
        loss(
            system, lambda x, t: 4 * (1 - (t - 1).exp()) + 0 * x, paths=512, steps=64, start=start, seed=seed
        ).backward()
        optimizer.step()
    assert shift.item() == pytest.approx(2 * (1 - 1 / math.e), abs=0.06)


class Sinh(nn.Module):
    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.tensor(0.5).double())

    def forward(self, z):
        return z.sinh() + self.shift, z.cosh().log().sum(-1)

    def inverse(self, x):
        return (x - self.shift).asinh()


def test_a_start_that_gives_no_jacobian_and_no_inverse_has_them_derived():
    system, whole, found = trap(), Sinh(), []
    for start in (whole, lambda z: whole(z)[0]):
        options = {"paths": 64, "steps": 4, "start": start, "seed": 0}
        loss = nfe.losses.cross_entropy(system, Constant(1.0), **options)
        weights = nfe.simulate(system, **options).log_weight
        found.append(torch.stack([loss, weights.sum(), *torch.autograd.grad(loss, whole.shift)]))
    assert torch.allclose(*found, atol=1e-4)


def test_starts_from_chains_follow_the_energy_as_it_is_now_and_a_seed_repeats():
    centre = torch.zeros(1)
    system = nfe.System(lambda x, lam: (x - centre - lam).square().sum(-1) / 2, beta=1.0, start=[0.0], max_heat=1)
    first, again = (nfe.simulate(system, paths=3000, steps=2, seed=1) for _ in range(2))
    assert torch.equal(first.x, again.x) and not first.log_ratio.any()
    assert_mean(first.x[0, :, 0].square(), 1.0, cap=0.03)
    centre += 30
    assert_mean(nfe.simulate(system, paths=3000, steps=2, seed=1).x[0, :, 0], 30.0, cap=0.03)


def test_a_trained_control_is_the_same_function_alone_as_within_a_path():
    system = built_in("example1").system
    sampler = nfe.train(system, kind="physical", steps=8, updates=10, seed=0)
    options = {"paths": 16, "steps": 8, "start": sampler.start_map, "seed": 0}
    within, alone = (nfe.simulate(system, u, **options) for u in (sampler.control, sampler.control.forward))
    assert torch.allclose(within.x, alone.x, atol=1e-4) and within.log_ratio.std() > 0.1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"steps": None}, "steps is None"),
        ({"paths": 0}, "paths is 0"),
        ({"control": lambda x, t: x.sum()}, "for each path"),
        ({"control": 3}, "control is a int"),
        ({"start": torch.zeros(1)}, "not a map"),
        ({"start": lambda z: z[:2]}, "start.z. failed"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(nfe.InputError, match=words):
        nfe.simulate(trap(), **{"paths": 8, "steps": 4} | options)


def test_the_built_in_control_trains_where_the_default_dtype_is_float64():
    torch.set_default_dtype(torch.float64)
    try:
        system = trap()
        sampler = nfe.train(system, kind="physical", steps=8, updates=40, seed=0)
        found = nfe.simulate(system, sampler.control, paths=2000, steps=8, start=sampler.start_map, seed=0)
    finally:
        torch.set_default_dtype(torch.float32)
    assert_mean(found.log_weight.detach().exp(), 1.0, cap=0.01)
