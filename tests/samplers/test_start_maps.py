import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import neuralfe as nfe
from neuralfe.samplers.frames import fit_frame
from neuralfe.samplers.maps import START_MAPS


@pytest.mark.parametrize("name", START_MAPS)
@settings(max_examples=8)
@given(dim=st.integers(1, 5), seed=st.integers(0, 1000))
def test_a_map_inverts_and_reports_its_jacobian(name, dim, seed):
    generator = torch.Generator().manual_seed(seed)
    source, other = torch.randn(2, 2000, dim, dtype=torch.float64, generator=generator)
    system = nfe.System(lambda x, lam: (x**2).sum(-1), beta=1, start=source[0])
    start_map = START_MAPS[name](system)
    start_map.adapt(source, other + 2 * source.sign())
    with torch.no_grad():
        for parameter in start_map.parameters():
            parameter += 0.1 * torch.randn(parameter.shape, generator=generator)
    z = 2 * source[:6]
    x, log_det = start_map(z)
    back, log_det_back = start_map.inverse(x)
    jacobians = torch.autograd.functional.jacobian(lambda z: start_map(z)[0].sum(0), z).transpose(0, 1)
    assert torch.allclose(back, z, atol=1e-3)
    assert torch.allclose(log_det.double(), jacobians.slogdet()[1], atol=1e-3)
    assert torch.allclose(log_det, -log_det_back, atol=1e-2)


def test_a_frame_finds_hidden_axes_from_few_wells():
    generator = torch.Generator().manual_seed(0)
    wells = torch.randn(24, 8, generator=generator).sign().repeat(100, 1) + 0.1 * torch.randn(
        2400, 8, generator=generator
    )
    mixing = torch.randn(8, 8, generator=generator)
    energy = lambda x: 12.5 * (torch.linalg.solve(mixing, x.T).square() - 1).square().sum()  # noqa: E731
    _, matrix = fit_frame(wells @ mixing.T, torch.func.grad(energy))
    recovered = torch.linalg.solve(matrix, mixing.double()).abs()
    assert (recovered.amax(1) / recovered.norm(dim=1) > 0.995).all()
