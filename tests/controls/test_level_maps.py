import pytest
import torch
from charted_cases import CASES, exact_starts, free_energy_of, part_of

from neuralfe.controls.level_maps import LEVEL_MAPS
from neuralfe.controls.sampler import Sampler
from neuralfe.dynamics.processes import physical_kernel


def bent(name, system, size):
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        start_map = LEVEL_MAPS[name](system)
        start_map.unit.copy_(torch.linspace(1.0, 0.6, system.dim))
        for parameter in start_map.parameters():
            parameter += size * torch.randn_like(parameter)
    return start_map


@pytest.mark.parametrize("name", ["shift", "affine", "flow"])
@pytest.mark.parametrize("case_name", ["ellipse", "two-coordinates"])
@torch.no_grad()
def test_determinant_is_the_stretch_of_the_charts_angle(name, case_name):
    """On these level sets δ(ξ − z)dy is uniform in the angle."""
    case = CASES[case_name](start=torch.ones(CASES[case_name]().system.dim).double())
    start_map, z = bent(name, case.system, 0.08), case.points(case.system.between[0])[0]
    x, log_det = start_map(z)
    turned = torch.complex(x[:, 0] / 2, x[:, 1])
    stretch = (turned.roll(-1) / turned.roll(1)).angle() * len(z) / (4 * torch.pi)
    assert log_det.std() > 0.03
    assert torch.allclose(log_det, stretch.log(), atol=1e-4)
    assert case.system.offset(x, case.system.between[0]).abs().max() < 1e-13
    back, log_det_back = start_map.inverse(x)
    assert torch.allclose(back, z) and torch.allclose(log_det_back, -log_det)


@pytest.mark.parametrize("size", [0.1, 0.5])
@torch.no_grad()
def test_weights_stay_exact_also_where_the_map_folds(size):
    case, generator = part_of("constant-diffusion", 0.1, tau=30.0), torch.Generator().manual_seed(0)
    sampler = Sampler(physical_kernel(case.system, 2), bent("flow", case.system, size))
    estimate, error = free_energy_of(sampler.run(exact_starts(case, 0, 10_000, generator), generator).log_weight)
    reverse = sampler.run(exact_starts(case, 1, 10_000, generator), generator, reverse=True)
    loss, loss_error = free_energy_of(reverse.log_weight.isfinite().log())
    assert (loss > 0.2) == (size == 0.5)
    assert error.hypot(loss_error) < 0.03
    assert abs(estimate - loss - case.profile(case.system.between[1:])) < 4 * error.hypot(loss_error)


@pytest.mark.parametrize("direction", ["forward", "inverse"])
def test_both_directions_have_the_right_gradient(direction):
    case = CASES["two-coordinates"](start=torch.ones(3).double())
    start_map, z = bent("affine", case.system, 0.08), case.points(case.system.between[0])[0][::300]

    def outcome():
        x, log_det = getattr(start_map, direction)(z)
        return x.sin().sum() + log_det.square().sum()

    (gradient,) = torch.autograd.grad(outcome(), start_map.matrix)
    with torch.no_grad():
        before = outcome()
        start_map.matrix += 1e-6 * gradient
        assert (outcome() - before) / 1e-6 == pytest.approx(float(gradient.square().sum()), rel=1e-3)
