"""The PDE against quadrature, closed forms and published values."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import neuralfe as nfe
from neuralfe.catalog.entry import by_quadrature
from neuralfe.catalog.small import example1, example1_energy, quartic
from neuralfe.systems.protocols import KnottedProtocol

PLACES = np.array([-1.0, 0.0, 0.5, 1.0])
G = [0.25369, 48.964, 1511.3, 35406]
CONTROL = [1.1433, 2.7270, 2.6946, 2.2918]


def test_example_1_has_its_known_free_energy_g_control_and_start():
    entry = example1()
    solution = nfe.solve_pde(entry.system)
    assert abs(solution.delta_f - entry.exact) < solution.grid_error < 1e-5
    assert solution.g(PLACES) == pytest.approx(G, rel=1e-4)
    assert solution.control(PLACES)[:, 0] == pytest.approx(CONTROL, rel=1e-4)
    x, width = np.linspace(-4, 2.5, 651, retstep=True)
    mass = solution.density(x) * width
    assert [mass.sum(), mass @ x, math.sqrt(np.cov(x, aweights=mass, ddof=0))] == pytest.approx(
        [1, 0.2846, 0.4662], abs=1e-4
    )
    assert solution.g(PLACES, 1.0) == pytest.approx(1.0)
    with pytest.raises(nfe.InputError, match="outside the grid"):
        solution.g([40.0])
    with pytest.raises(nfe.InputError, match="duration"):
        solution.control([0.0], 1.5)


def moving_well(beta=2.0, distance=2.0, **options):
    return nfe.System(lambda x, lam: (x - distance * lam).square().sum(-1) / 2, beta=beta, start=[0.0], **options)


def lag(distance):
    """How far the reversed process trails the well at its end. Then ln g = β·lag·(x − lag/2) and u* = 2·lag."""
    return distance * (1 - math.exp(-1))


def test_the_error_falls_as_the_fourth_power_and_stays_below_its_report():
    x, errors = np.array([0.5, 1.0, 2.0]), []
    for cells in (64, 128, 256):
        solution = nfe.solve_pde(moving_well(), cells=cells, domain=(-6, 8))
        errors.append(np.abs(np.log(solution.g(x)) - 2 * lag(2) * (x - lag(2) / 2)).max())
        assert errors[-1] < solution.grid_error
    assert -np.diff(np.log2(errors)) == pytest.approx(4, abs=0.4)


def test_g_keeps_its_accuracy_over_hundreds_of_decades():
    solution = nfe.solve_pde(moving_well(beta=40.0, distance=8.0), cells=8192)
    x = np.array([0.0, 2.0, 5.0, 6.0])
    exact = 40 * lag(8) * (x - lag(8) / 2)
    assert np.ptp(exact) > 500 * math.log(10)
    assert -40 * solution.value(x) == pytest.approx(exact, abs=0.05)


def test_two_dimensions_follow_sigma_flux_protocol_and_duration():
    stiffness = torch.tensor([[2.0, 0.5], [0.5, 1.0]], dtype=torch.float64)
    sigma = torch.tensor([[1.0, 0.0, 0.3], [1.1, 0.5, 0.0]], dtype=torch.float64)
    turn, target = torch.tensor([[0.0, 0.4], [-0.4, 0.0]]).double(), torch.tensor([1.0, -0.7]).double()
    system = nfe.System(
        lambda x, lam: (((x - lam * target) @ stiffness) * (x - lam * target)).sum(-1) / 2,
        beta=3.0,
        start=torch.zeros(2).double(),
        duration=0.5,
        protocol=lambda t: (2 * t) ** 2,
        sigma=lambda x, lam: sigma.expand(len(x), 2, 3),
        flux=lambda x, lam: (x - lam * target) @ stiffness @ turn.T,
    )
    # The optimal paths are the reversed process, a Gaussian whose mean relaxes towards the well against the flux.
    pull = ((sigma @ sigma.T + turn) @ stiffness).numpy()
    run = solve_ivp(lambda t, mean: pull @ (mean - 4 * t * t * target.numpy()), (0.5, 0), target.numpy(), rtol=1e-9)
    exact = 2 * sigma.T.numpy() @ stiffness.numpy() @ run.y[:, -1]
    solution = nfe.solve_pde(system, cells=64)
    assert solution.control([[0.0, 0.0], [0.5, -0.5]]) == pytest.approx(np.stack([exact, exact]), abs=0.01)
    assert abs(solution.delta_f) < 2e-3


def test_two_coupled_dimensions_agree_with_quadrature():
    def energy(x, lam):
        return example1_energy(x[:, :1], lam) + (1 + 3 * lam) * (x[:, 1] - lam * x[:, 0] ** 2 / 2) ** 2 / 2

    solution = nfe.solve_pde(nfe.System(energy, beta=5.0, start=[-1.0, 0.0]), cells=80)
    assert solution.delta_f == pytest.approx(example1().exact + math.log(4) / 10, abs=1e-3)


def test_nothing_depends_on_the_units():
    length, energy, time = 1e-9, 4e-21, 1e-6
    system = nfe.System(
        lambda x, lam: energy * (example1_energy(x / length, lam) + 1e6 * (1 + lam)),
        beta=5 / energy,
        start=torch.tensor([-length], dtype=torch.float64),
        duration=time,
        sigma=lambda x, lam: torch.full_like(x, length / math.sqrt(energy * time))[..., None],
    )
    solution = nfe.solve_pde(system)
    assert solution.delta_f / energy - 1e6 == pytest.approx(example1().exact, abs=1e-5)
    assert solution.control(PLACES * length)[:, 0] * math.sqrt(time / energy) == pytest.approx(CONTROL, rel=1e-3)


def test_the_domain_takes_in_a_well_behind_a_high_barrier():
    entry = quartic()
    solution = nfe.solve_pde(entry.system)
    assert solution.delta_f == pytest.approx(entry.exact, abs=1e-4)
    assert solution.control([-2.0])[0, 0] == pytest.approx(-solution.control([2.0])[0, 0], rel=1e-4)


def test_a_wall_becomes_the_edge_of_the_domain():
    def energy(x, lam):
        return torch.where(x[:, 0] > 0, (x[:, 0] - lam) ** 2, torch.inf)

    system = nfe.System(energy, beta=2.0, start=[0.5])
    assert nfe.solve_pde(system).delta_f == pytest.approx(by_quadrature(system, 0, 8), abs=1e-5)


def test_a_protocol_that_only_jumps_gives_the_perturbation_formula():
    protocol = KnottedProtocol(torch.zeros(2).double(), torch.tensor([0.0, 1.0]).double(), 1.0)
    solution = nfe.solve_pde(moving_well(distance=1.0, protocol=protocol))
    # The well stands still until the end, so the reversed process relaxes freely from a distance of 1.
    assert solution.control([0.0, 1.0], 0.3) == pytest.approx(2 * math.exp(-0.7), rel=1e-3)


def test_a_coarse_grid_is_reported():
    solution = nfe.solve_pde(example1().system, cells=32)
    assert solution.grid_error > np.abs(np.log(solution.g(PLACES) / G)).max() > 0.01
    assert "Give more `cells`" in str(solution)


def closing_wall(x, lam):
    return torch.where(x[:, 0] > lam - 1, x[:, 0] ** 2, torch.inf)


@pytest.mark.parametrize(
    ("energy", "start", "options", "message"),
    [
        (example1_energy, [0.0] * 3, {}, "one or two dimensions; this system has 3"),
        (lambda x, lam: x[:, 0] ** 2 * (1 + lam), [0.0, 0.0], {}, "does not rise in every direction"),
        (lambda x, lam: x[:, 0] ** 2 * (1 - 2 * lam), [0.0], {}, "does not rise in every direction"),
        (closing_wall, [0.5], {}, "moves with λ"),
        (lambda x, lam: (x[:, 0] + 1).sqrt() + x[:, 0] ** 2 * (1 + lam), [2.0], {}, "NaN"),
        (example1_energy, [0.0], {"domain": (1, -1)}, "low < high"),
        (example1_energy, [0.0], {"cells": 50}, "multiple of 4"),
    ],
)
def test_what_no_grid_can_hold_is_refused(energy, start, options, message):
    system = nfe.System(energy, beta=1.0, start=start)
    with pytest.raises(nfe.InputError, match=message):
        nfe.solve_pde(system, **options)
