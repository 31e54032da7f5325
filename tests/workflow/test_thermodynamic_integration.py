import math

import numpy as np
import pytest
import torch

import neuralfe as nfe
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.estimators.integration import integrate, integration_points
from neuralfe.samplers.sampler import Sampler


def test_the_quadrature_converges_and_its_error_covers_a_steep_end():
    upto = np.array([0.3, 1.0])
    for count, function, exact, largest in [
        (15, np.exp, np.expm1(upto), 1e-7),
        (7, lambda s: 1 / (s + 0.01), np.log(100 * upto + 1), 2.0),
    ]:
        value, _, error = integrate(function(integration_points(count))[:, None].repeat(2, 1), upto)
        assert (np.abs(value - exact) < error).all() and (error < largest).all()


def test_integration_follows_a_curve_of_vector_lam_without_its_derivative():
    def energy(x, lam):
        return (torch.tensor(lam.tolist()) * x**2 / 2).sum(-1)

    def curve(t):
        return [1 + 3 * t, 1 + t**2]

    system = nfe.System(energy, beta=3.0, start=torch.zeros(2), between=([1, 1], None), protocol=curve, max_heat=1)
    result = nfe.thermodynamic_integration(system, points=15, seed=0)
    profile = result.profile
    assert result.reliable and result.stderr < 0.004
    assert (np.abs(profile.delta_f - np.log(profile.at).sum(-1) / 6) <= 4 * profile.stderr).all()


def test_an_energy_that_jumps_with_lam_is_not_called_reliable():
    system = nfe.System(lambda x, lam: x[:, 0] ** 2 + (lam > 0.4), beta=1.0, start=[0.0], max_heat=1)
    result = nfe.thermodynamic_integration(system, points=3, seed=0)
    assert not result.reliable and result.interval[0] < 1 <= result.interval[1] + 1e-6


@pytest.mark.parametrize("duration", [4.0, 16.0])
@torch.no_grad()
def test_dissipation_falls_as_one_over_the_duration(duration):
    """For a trap dragged by 1, T·(E[W] − ΔF) = 1 − (1 − e^{−T})/T."""
    system = nfe.System(lambda x, lam: (x[:, 0] - lam) ** 2 / 2, beta=100.0, start=[0.0], duration=duration)
    generator, steps = torch.Generator().manual_seed(0), int(32 * duration)
    work = Sampler(physical_kernel(system, steps)).run(torch.randn(1000, 1, generator=generator) / 10, generator).work
    error = duration * float(work.std()) / math.sqrt(len(work))
    assert error < 0.02
    assert duration * float(work.mean()) == pytest.approx(1 + math.expm1(-duration) / duration, abs=4 * error)
