"""Noisy and feedback protocols, on a trap whose free energy is F(λ) = λ²/2."""

import math

import numpy as np
import pytest
import torch

import neuralfe as nfe
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.dynamics.wandering import FluctuationKernel
from neuralfe.estimators.bennett import bennett
from neuralfe.estimators.crooks import crooks_slope
from neuralfe.samplers.fluctuation import FluctuationSampler
from neuralfe.samplers.sampler import Sampler

BETA = 2.0


def energy(x, lam):
    return ((x - lam) ** 2 / 2).sum(-1) + (lam**2).sum() / 2


def trap(protocol, between=(0.0, 0.5), dim=1):
    start = torch.distributions.Normal(torch.zeros(dim), BETA**-0.5)
    return nfe.System(energy, beta=BETA, start=start, protocol=protocol, between=between, max_heat=1)


def theorem_average(mean, variance):
    """−ln E[e^{−βλ²/2}]/β for a Gaussian λ."""
    return (math.log(1 + BETA * variance) + BETA * mean**2 / (1 + BETA * variance)) / (2 * BETA)


@torch.no_grad()
def run(sampler, count, reverse=False):
    generator = torch.Generator().manual_seed(2 + reverse)
    centre = sampler.system.between[int(reverse)].float()
    starts = centre + torch.randn(count, sampler.system.dim, generator=generator) / math.sqrt(BETA)
    return sampler.run(starts, generator, reverse=reverse)


def test_a_noisy_protocol_gives_the_theorems_average_and_the_free_energy_at_each_end():
    """Itô's sum for the work would be lower by ε·∂²V/∂λ²·T = 0.1."""
    system = trap(nfe.NoisyProtocol(lambda lam, t: 0.5, epsilon=0.05))
    result = nfe.jarzynski(system, paths=16_000, steps=64, weight="paper", observable=lambda x: x[:, 0], seed=0)
    assert result.reliable and result.stderr < 0.01
    assert result.delta_f == pytest.approx(theorem_average(0.5, 0.1), abs=4 * result.stderr)
    profile = result.profile
    assert np.ptp(profile.at) > 1 and np.median(profile.stderr) < 0.025
    assert (np.abs(profile.delta_f - profile.at**2 / 2) < 4 * profile.stderr).all()
    tilted_mean = 0.5 / (1 + BETA * 0.1)  # Of λ(T) under e^{−βF}, and so of x.
    assert result.average.value == pytest.approx(tilted_mean, abs=4 * min(result.average.stderr, 0.02))
    assert float(result.samples.weights @ result.samples.lam.double()) == pytest.approx(tilted_mean, abs=0.015)


def test_the_escorted_equality_holds_under_a_noisy_vector_protocol():
    alpha = torch.tensor([[1.0, 0.0, 1.0], [0.0, 2.0, 0.0]])
    protocol = nfe.NoisyProtocol(lambda lam, t: torch.tensor([0.5, 1.0]), epsilon=0.01, alpha=lambda lam, t: alpha)
    system = trap(protocol, between=([0.0, 0.0], None), dim=2)
    kernel = physical_kernel(system, 100, escort=lambda x, lam, t: torch.tensor([0.5, 1.0]) - 0.2 * (x - lam))
    weights = (-BETA * run(Sampler(kernel), 2000).work).exp()
    exact = math.exp(-BETA * (theorem_average(0.5, 0.04) + theorem_average(1.0, 0.08)))
    error = float(weights.std()) / math.sqrt(len(weights))
    assert error < 0.03 * exact
    assert float(weights.mean()) == pytest.approx(exact, abs=4 * error)


FEEDBACK = {
    # div_λ f = −1.5, which is 1.5 kT of work.
    "divergence": nfe.FeedbackProtocol(lambda x, lam, t: 0.3 + t + 0.4 * x[:, 0] - 1.5 * lam),
    # εα² has both a slope and a curvature in λ.
    "noise": nfe.FeedbackProtocol(
        lambda x, lam, t: 0.5 + 0.3 * (x[:, 0] - lam),
        epsilon=0.05,
        alpha=lambda x, lam, t: (1 + 4 * (lam + 0.5) ** 2).sqrt() * (0.8 + 0.2 * x[:, 0].tanh()),
    ),
}


@pytest.mark.parametrize("name", FEEDBACK)
def test_the_fluctuation_theorem_holds_under_feedback(name):
    """Forward and reversed weights obey Crooks's relation, with its slope of 1 and its crossing at ΔF."""
    system = trap(FEEDBACK[name])
    sampler = FluctuationSampler(FluctuationKernel(system, 64, system.between, torch.tensor([0.4, 0.4])))
    forward, reverse = run(sampler, 6000), run(sampler, 6000, reverse=True)
    both = bennett(-forward.intermediates[0].numpy(), -reverse.intermediates[0].numpy())
    assert both.stderr < 0.03
    assert both.delta_f == pytest.approx(BETA * 0.5**2 / 2, abs=4 * both.stderr)
    assert (
        abs(crooks_slope(-forward.intermediates[0].numpy(), -reverse.intermediates[0].numpy(), both.delta_f).misfit) < 4
    )


def test_an_identity_that_does_not_hold_for_a_protocol_is_refused():
    feedback, noisy = trap(FEEDBACK["divergence"]), trap(nfe.NoisyProtocol(lambda lam, t: 1, epsilon=0.1))
    for method in (nfe.jarzynski, nfe.learn_protocol, lambda system: nfe.train(system, kind="escort")):
        with pytest.raises(nfe.InputError, match="does not hold under feedback"):
            method(feedback)
    with pytest.raises(nfe.InputError, match="each path has its own λ"):
        nfe.train(noisy, kind="physical")
    with pytest.raises(nfe.InputError, match="Crooks's relation"):
        nfe.fluctuation_theorem(trap(None))


def test_a_rate_whose_divergence_autograd_cannot_see_is_refused():
    with pytest.raises(nfe.InputError, match=r"rate\(x, lam, t\) changes with lam"):
        nfe.fluctuation_theorem(trap(nfe.FeedbackProtocol(lambda x, lam, t: x[:, 0] - math.sin(lam.item()))))
