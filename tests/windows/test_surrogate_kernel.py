"""The surrogate's kernel against autograd on ASE's neighbour list, and the quadrature that it feeds."""

import math

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st

from neuralfe.estimators.quadrature import gauss_error, gauss_rule
from neuralfe.windows.surrogate.kernel import Cell, Potential
from neuralfe.windows.surrogate.walker import Walker

REACH, RADII, FLOOR = 2.5, (1.3, 1.6, 2.0), 0.2


def random_case(seed, count, kinds):
    noise = np.random.default_rng(seed)
    edges = np.diag(noise.uniform(0.6, 1.6, 3)) @ (np.eye(3) + noise.uniform(-0.3, 0.3, (3, 3))) * count ** (1 / 3)
    heights, densities, angles = (
        (part := noise.normal(size=shape)) + part.swapaxes(-1, -2)
        for shape in ((kinds, kinds), (kinds, 3 * kinds, 3 * kinds), (kinds, 4, 2 * kinds, 2 * kinds))
    )
    rest = np.linspace(1, 0, 201)
    pairs = np.stack([rest**3, -3 * rest**2 / REACH])[:, None, None] * heights[..., None]
    potential = Potential(REACH / 200, pairs, RADII, FLOOR, densities, angles, uniform=2.0)
    return Cell(edges, np.arange(count) % kinds), noise.uniform(-3, 3, (count, 3)) @ edges, potential, heights


def by_autograd(cell, positions, potential, heights):
    i, j, images = neighbor_list("ijS", Atoms(positions=positions, cell=cell.edges, pbc=True), REACH)
    x, strain = torch.tensor(positions).requires_grad_(), torch.zeros(3, 3).double().requires_grad_()
    edges, matrix, kinds = torch.tensor(cell.edges), torch.eye(3) + strain, cell.kinds
    gap = (x[j] - x[i] + torch.tensor(images).double() @ edges) @ matrix
    r = gap.norm(dim=1)
    energy = torch.tensor(heights[kinds[i], kinds[j]]) @ (1 - r / REACH) ** 3 / 2 + 2 / (edges @ matrix).det().abs()
    bonds = (1 - r.clamp(min=FLOOR)[:, None] / torch.tensor(RADII)).relu() ** 2
    bonds = torch.eye(len(heights))[kinds[j], :, None] * bonds[:, None]
    for atom, kind in enumerate(kinds):
        unit, wide, near = (
            (gap / r[:, None])[i == atom],
            bonds[i == atom].flatten(1),
            bonds[i == atom, :, :2].flatten(1),
        )
        energy = energy + (wide @ torch.tensor(potential.densities[kind]) @ wide.T).sum()
        for power, weights in enumerate(torch.tensor(potential.angles[kind]), 1):
            energy = energy + ((unit @ unit.T) ** power * (near @ weights @ near.T)).sum()
    gradient, virial = torch.autograd.grad(energy, (x, strain))
    return energy.item(), gradient.numpy(), virial[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]].numpy()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(3, 40), st.integers(1, 3))
def test_energy_gradient_and_virial_in_any_cell(seed, count, kinds):
    cell, x, potential, heights = random_case(seed, count, kinds)
    found, wanted = cell.evaluate([potential], x), by_autograd(cell, x, potential, heights)
    for (value,), exact in zip(found, wanted, strict=True):
        np.testing.assert_allclose(value, exact, atol=2e-3 * (1 + np.abs(exact).max()))


def test_the_control_variates_have_no_mean_where_atoms_meet_their_own_images():
    rest = np.linspace(1, 0, 101)
    soft = Potential(1.2 / 100, 5 * np.stack([rest**3, -3 * rest**2 / 1.2])[:, None, None])
    noise, edges = np.random.default_rng(0), np.diag([1.5, 3.0, 3.0])
    walker = Walker(Cell(edges, np.zeros(13, int)), soft, 1.0, noise.random((13, 3)) @ edges, noise, 0.05)
    walker.tune(40)
    rows = np.array([walker.measure(8, soft)[8:] for _ in range(300)])
    errors = rows.std(0) / math.sqrt(len(rows))
    assert (np.abs(rows.mean(0)) < 4.5 * errors).all() and errors.max() < 6  # Own images would add about 100.


@settings(deadline=None, derandomize=True)
@given(st.floats(-4, 9))
def test_gauss_rule_follows_an_integrand_that_is_steep_at_either_end(log_ratio):
    ratio = math.exp(log_ratio)
    lams, weights = gauss_rule(16, ratio)
    terms = weights / (1 + (ratio - 1) * lams) ** 1.5
    assert terms.sum() == pytest.approx(2 / (ratio + math.sqrt(ratio)), rel=1e-6)
    assert gauss_error(terms, np.zeros(16)) < 1e-6 * terms.sum()


@pytest.mark.parametrize("at", [0.2, 0.45, 0.7])
def test_a_jump_shows_in_the_quadratures_error(at):
    lams, weights = gauss_rule(16, 1.0)
    terms = weights * (300 * lams + 40 * (lams > at))
    assert gauss_error(terms, np.zeros(16)) > max(abs(terms.sum() - 150 - 40 * (1 - at)) / 4, 0.25)
