"""The graph of couplings, and the sparse factor of a precision, against dense algebra."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from neuralfe.geometry import roots
from neuralfe.systems.curvature import refined_axes
from neuralfe.systems.graph import find_graph


def precision(size, edges, hubs, seed):
    generator = torch.Generator().manual_seed(seed)
    matrix = torch.zeros(size, size, dtype=torch.float64)
    matrix[tuple(torch.randint(size, (2, edges), generator=generator))] = -0.5
    matrix[torch.randint(size, (hubs,), generator=generator)] = 0.1
    matrix = (matrix + matrix.T).fill_diagonal_(0.0)
    return matrix + (matrix.abs().sum(1) + 0.01).diag()


@settings(max_examples=10)
@given(size=st.integers(130, 400), degree=st.integers(0, 2), hubs=st.integers(0, 3), seed=st.integers(0, 99))
def test_a_sparse_hessian_is_recovered_from_few_forces(size, degree, hubs, seed):
    matrix, generator = precision(size, degree * size, hubs, seed), torch.Generator().manual_seed(seed)
    samples, widths = torch.randn(8, size, generator=generator).double(), torch.ones(size).double()

    def energy(x):
        return ((x @ matrix) * x).sum(1) / 2

    graph = find_graph(energy, samples, widths, 10_000)
    found = graph.mean_hessians(energy, samples, widths, 0, generator)[0]
    assert graph.price < 40
    assert torch.allclose(torch.from_numpy(found.toarray()), matrix, atol=1e-9)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("edges", [60, 3000])
def test_a_root_factors_its_precision(edges, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(roots, "optional_library", lambda source: None)
    matrix, identity = precision(70, edges, 0, 0), torch.eye(70, dtype=torch.float64)
    root = roots.damped_root([sparse.csr_array(matrix.numpy())] * 2)
    stretched, shrunk = root.stretch(identity), root.shrink(identity)
    assert root.is_sound()
    assert torch.allclose(shrunk @ shrunk.T, matrix, atol=1e-4)
    assert torch.allclose(stretched @ shrunk, identity, atol=1e-4)
    assert torch.allclose(root.pull(identity), stretched.T, atol=1e-4)
    assert torch.allclose(root.push(identity), shrunk.T, atol=1e-4)


def test_mixed_pairs_of_axes_are_parted(size=40):
    generator = torch.Generator().manual_seed(0)
    axes, noise = torch.randn(2, size, size, generator=generator, dtype=torch.float64)
    hessians = axes.T @ (torch.randn(6, size, 1, generator=generator, dtype=torch.float64) * axes)
    found = refined_axes(hessians, axes + 0.02 * noise @ axes) @ axes.inverse()
    assert (found / found.diagonal()[:, None] - torch.eye(size)).abs().max() < 2e-3
