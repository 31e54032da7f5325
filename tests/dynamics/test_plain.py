import math

import pytest
import torch

import neuralfe as nfe
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.dynamics.plain import PlainKernel
from neuralfe.geometry import matrices

ENERGIES = {
    "smooth": lambda x, lam: ((1 + lam) * (x - lam) ** 2).sum(-1),
    "steep": lambda x, lam: ((x - lam) ** 2 + (30 * (x - 1.2)).clamp(min=0) ** 2).sum(-1),
    "wall": lambda x, lam: torch.where(x > 0, (x - 1 + lam) ** 2, math.inf).sum(-1),
}


@pytest.mark.parametrize("name", ENERGIES)
@pytest.mark.parametrize(("dim", "reverse"), [(1, False), (3, True)])
@torch.no_grad()
def test_the_plain_step_is_the_general_one(name, dim, reverse):
    system = nfe.System(ENERGIES[name], beta=3.0, start=torch.ones(dim).double())
    plain, general = (
        nfe.Sampler(kind(system, 15).coarsened()).run(
            torch.ones(200, dim).double(), torch.Generator().manual_seed(0), reverse=reverse
        )
        for kind in (PlainKernel, PhysicalKernel)
    )
    assert plain.log_weight.isneginf().any() == (name == "wall") and plain.log_weight.isfinite().any()
    assert list(plain.last) == list(general.last)
    torch.testing.assert_close(plain.last, general.last, equal_nan=True)


@pytest.mark.parametrize("size", [1, 2, 4, 5])
@pytest.mark.parametrize("paths", [3, 3000])
def test_small_matrices_agree_with_lapack(size, paths):
    sigma = torch.randn(paths, size, size + 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    square, root = sigma @ sigma.mT, torch.linalg.cholesky(sigma @ sigma.mT)
    torch.testing.assert_close(matrices.product(root, sigma), root @ sigma)
    torch.testing.assert_close(matrices.times(square, sigma[..., 0]), (square @ sigma)[..., 0])
    torch.testing.assert_close(matrices.cholesky(square), root)
    torch.testing.assert_close(matrices.solve_lower(root, square), root.mT)
    assert matrices.cholesky(-square).isnan().flatten(1).any(1).all()
