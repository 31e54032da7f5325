import pytest
import torch
from charted_cases import CASES

from neuralfe.dynamics.processes import physical_kernel
from neuralfe.samplers.level_maps import LEVEL_MAPS
from neuralfe.samplers.sampler import Sampler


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
def test_start_ratio_averages_to_the_share_that_the_map_covers_also_where_it_folds(size):
    case = CASES["constant-diffusion"](tau=1e4)
    sampler = Sampler(physical_kernel(case.system, 1), bent("flow", case.system, size))
    z, log_weights = case.points(case.system.between[0])
    z, weights = z.float(), log_weights.softmax(0)
    covered = float(weights @ sampler.start_map.inverse(z)[1].isfinite().double())
    assert covered > 0.999 if size == 0.1 else 0.1 < covered < 0.9
    assert float(weights @ sampler.run(z, torch.Generator()).girsanov.exp()) == pytest.approx(covered, abs=0.01)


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


def test_a_loss_gains_nothing_from_a_fold():
    """At the tip of the ellipse, a push outwards squeezes the neighbours together, and then past each other."""
    system = CASES["ellipse"]().system
    start_map, tip, log_dets = LEVEL_MAPS["shift"](system), torch.tensor([[2**0.5, 0.0]]), []
    for push in torch.linspace(0, 1, 11):
        start_map.shift.data[0] = push
        log_dets.append(start_map.inverse(tip)[1].item())
    assert log_dets == sorted(log_dets, reverse=True) and -100 < log_dets[-1] < -5


@torch.no_grad()
def test_a_start_that_fails_leaves_a_dead_path_under_the_papers_weight_too():
    case = CASES["constant-diffusion"](tau=1e4)
    sampler = Sampler(physical_kernel(case.system, 1), bent("flow", case.system, 0.5))
    z = case.points(case.system.between[0])[0][::20].float()
    failed = sampler.start_map(z)[1].isneginf()
    paths = sampler.run(z, torch.Generator(), intermediates=[0], paper_intermediates=True)
    assert failed.any() and paths.intermediates[0, failed].isneginf().all()
