"""The cross-entropy fit of a linear ansatz, against optimal controls that are known."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import neuralfe as nfe
from neuralfe.catalog.small import example1


def moving_well(distance=1.0, **options):
    """With a constant σ, u* = 2σ·distance·(1 − e^{σ²(t − 1)})/σ², whatever x is."""
    distribution = Normal(torch.zeros(1), 0.5**0.5)
    return nfe.System(lambda x, lam: (x[:, 0] - distance * lam) ** 2 / 2, beta=2.0, start=distribution, **options)


def decay(x, t):
    return (1 - (t - 1).exp()) * torch.ones_like(x)[:, None]


def test_a_field_that_spans_the_optimal_control_finds_it():
    fit = nfe.fit_ansatz(moving_well(), nfe.Basis.fields(decay), steps=50, iterations=2, seed=0)
    assert fit.coefficients == pytest.approx([2.0], abs=0.1)
    assert fit.ess[1] > fit.ess[0] and not fit.warnings


def test_a_potential_acts_through_sigma():
    system = moving_well(sigma=lambda x, lam: torch.tensor([[1.0, 1.0]]).expand(len(x), 1, 2))
    basis = nfe.Basis.potentials(lambda x, t: (1 - (2 * t - 2).exp()) * x)
    fit = nfe.fit_ansatz(system, basis, steps=50, iterations=2, seed=0)
    assert fit.coefficients == pytest.approx([-1.0], abs=0.06)  # 2U = −(1 − e^{2t − 2})·x.


def test_cells_take_the_mean_of_the_optimal_control_along_the_optimal_paths():
    system = example1().system
    solution = nfe.solve_pde(system, cells=128)
    x, times = (np.arange(120) + 0.5) / 60 - 0.5, (np.arange(40) + 0.5) / 40
    matrix = sum((1 - t) ** 2 * solution.density(x, t) for t in times).reshape(4, -1).sum(1)
    vector = sum((1 - t) * solution.density(x, t) * solution.control(x, t)[:, 0] for t in times).reshape(4, -1).sum(1)
    start_map = solution.sampler(1).start_map
    fit = nfe.fit_ansatz(system, nfe.Basis.cells(-0.5, 1.5, 4), steps=100, start_map=start_map, iterations=2, seed=0)
    assert fit.coefficients == pytest.approx(vector / matrix, abs=0.15)


def test_gaussians_equal_the_potentials_that_they_stand_for():
    system = nfe.System(lambda x, lam: x.square().sum(-1), beta=1.0, start=[0.0, 0.0], duration=2.0)
    centres, widths = torch.tensor([0.0, 1.2]), torch.tensor([1.0, 1.5])

    def potentials(x, t):
        return (1 - t / 2) * (-((x.prod(-1, keepdim=True) - centres) ** 2) / (2 * widths**2)).exp()

    bases = nfe.Basis.gaussians(centres, widths, along=lambda x: x.prod(-1)), nfe.Basis.potentials(potentials)
    x = torch.randn(9, 2, generator=torch.Generator().manual_seed(0))
    first, second = (basis.control(system).functions(x, torch.tensor(0.5))[1] for basis in bases)
    assert first.abs().max() > 0.1 and torch.allclose(first, second, atol=1e-6)


def test_cells_in_a_plane_push_along_each_axis():
    system = nfe.System(lambda x, lam: x.square().sum(-1), beta=1.0, start=[0.0, 0.0])
    control = nfe.Basis.cells([0, 0], [2, 4], 2).control(system)
    control.coefficients.data = torch.arange(8.0).reshape(4, 2)
    x = torch.tensor([[0.5, 3.0], [1.5, 1.0], [-0.1, 1.0]])
    assert control(x, torch.tensor(0.5)).tolist() == [[1.0, 1.5], [2.0, 2.5], [0.0, 0.0]]


def test_a_hot_first_iteration_has_more_effective_paths():
    system = moving_well(2.0)
    options = {"steps": 32, "paths": 4000, "iterations": 2, "seed": 0}
    cold, hot = (nfe.fit_ansatz(system, nfe.Basis.fields(decay), heat=heat, **options) for heat in (1.0, 8.0))
    assert hot.ess[0] > 3 * cold.ess[0]
    assert hot.coefficients == pytest.approx([4.0], abs=0.6)
    assert hot.sampler.system is system and system.beta == 2.0


def test_on_a_level_set_only_the_tangent_part_counts():
    # The well in y₀ moves with the coordinate y₁. The field's second component is normal to the level set.
    system = nfe.CoordinateSystem(
        lambda y: (y[:, 0] - y[:, 1]) ** 2 / 2, lambda y: y[:, 1], beta=2.0, start=[0.0, 0.0], between=(0.0, 1.0)
    )
    fit = nfe.fit_ansatz(system, nfe.Basis.fields(decay), steps=32, paths=8000, iterations=2, seed=0)
    assert fit.coefficients == pytest.approx([2.0], abs=0.15)


def test_empty_cells_are_reported_and_left_at_zero():
    fit = nfe.fit_ansatz(moving_well(), nfe.Basis.cells(-10, 30, 4), steps=16, paths=4000, seed=0)
    assert fit.empty == (2, 3) and fit.rank == 2
    assert fit.coefficients[2:].tolist() == [0, 0] and (fit.coefficients[:2] > 1).all()
    assert "No path met 2 of the 4" in str(fit)
    result = nfe.estimate(fit.sampler, paths=20_000, seed=0)
    assert abs(result.delta_f) < 4 * result.stderr < 0.03


def test_a_singular_matrix_is_reported_and_gives_the_same_control():
    twice = nfe.Basis.fields(lambda x, t: torch.cat([decay(x, t), 1000 * decay(x, t)], 1))
    options = {"steps": 16, "paths": 2000, "iterations": 1, "seed": 0}
    single, double = (nfe.fit_ansatz(moving_well(), basis, **options) for basis in (nfe.Basis.fields(decay), twice))
    assert double.rank == 1 and "singular" in double.warnings[0]
    assert double.coefficients @ [1, 1000] == pytest.approx(single.coefficients[0], rel=1e-3)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: nfe.Basis.cells(1, 0, 3), {}, "one low below one high"),
        (lambda: nfe.Basis.cells([0, 0], [1, 1], 3), {}, "2 axis or axes, but x has 1"),
        (lambda: nfe.Basis.gaussians([0, 1], [1, 1, 1]), {}, "one for each centre"),
        (lambda: nfe.Basis.gaussians([0, math.nan], 1), {}, "finite"),
        (lambda: nfe.Basis.fields(lambda x, t: x[:, 0]), {}, r"\(paths, count, \*shape\)"),
        (lambda: nfe.Basis.fields(lambda x, t: x.expand(-1, 3)[:, None]), {}, "3 component"),
        (lambda: nfe.Basis.potentials(lambda x, t: x.sum()), {}, r"\(paths, count\)"),
        (lambda: decay, {}, "use Basis.cells"),
        (lambda: nfe.Basis.fields(decay), {"heat": 4, "iterations": 1}, "two iterations"),
        (lambda: nfe.Basis.fields(decay), {"start_map": "flow"}, "trained sampler's"),
    ],
)
def test_bad_input_is_refused(make, options, message):
    with pytest.raises(nfe.InputError, match=message):
        nfe.fit_ansatz(moving_well(), make(), steps=4, **options)
