"""Each exact ln Z against a calculation that shares nothing with it but the energy."""

import math

import pytest
import torch
from scipy import special

from neuralfe.catalog import built_in, traps
from neuralfe.catalog import coupled_physics as physics
from neuralfe.catalog import coupled_statistics as statistics
from neuralfe.catalog.coupled import SUITE


def on_a_grid(energy, shape, ranges, points):
    """ln ∫ e^{−energy} by brute force."""
    ranges = ranges if isinstance(ranges, list) else [ranges] * math.prod(shape)
    unit = (torch.arange(points, dtype=torch.float64) + 0.5) / points
    x = torch.cartesian_prod(*(low + (high - low) * unit for low, high in ranges)).reshape(-1, *shape)
    return float((-energy(x)).logsumexp(0)) + sum(math.log((high - low) / points) for low, high in ranges)


@pytest.mark.parametrize(
    ("target", "ranges", "points", "tolerance"),
    [
        (physics.Phi4Ladder(2, field=0.3), (-2.5, 2.5), 24, 1e-6),
        (physics.FrenkelKontorova(3), [(-2, 3), (-2, 5), (-2, 6)], 90, 1e-6),
        (physics.AngleChain(4), (0, 2 * math.pi), 20, 1e-6),
        (physics.DysonGas(3), (-8, 8), 40, 1e-6),
        (physics.DysonGas(3, gamma=2.0), (-9, 9), 40, 1e-6),
        (physics.JointedChain(1), (-1.6, 1.6), 70, 1e-6),
        (physics.PathIntegral(2), (-3.3, 3.3), 26, 1e-6),
        (statistics.GaussianMixture(3, 2), (-14, 14), 200, 1e-6),
        (statistics.Regression(2), [(-2.5, 2.5), (-2.5, 2.5), (0, 1.5)], 60, 1e-4),
        (statistics.BentChain(2), [(-3, 4.2), (-2, 19)], 400, 1e-6),
        (statistics.Shells(2), (-6, 6), 400, 1e-6),
    ],
    ids=lambda value: type(value).__name__ if hasattr(value, "log_z") else "",
)
def test_a_small_version_matches_brute_force(target, ranges, points, tolerance):
    assert on_a_grid(target.energy, target.start.shape, ranges, points) == pytest.approx(target.log_z, abs=tolerance)


@pytest.mark.parametrize(("name", "scales", "reach", "points"), [("noisy-walk", 2, 6, 81), ("group-means", 1, 9, 81)])
def test_a_hierarchy_matches_its_states_integrated_by_their_hessian(name, scales, reach, points):
    """Given its scales the energy is quadratic, so that Laplace's formula is exact."""
    target = SUITE[name]
    states = torch.zeros(len(target.start) - scales, dtype=torch.float64)

    def marginal(fixed):
        def energy(x):
            return target.energy(torch.cat([fixed, x])[None])[0]

        gradient, hessian = torch.func.grad(energy)(states), torch.func.jacrev(torch.func.grad(energy))(states)
        return energy(-torch.linalg.solve(hessian, gradient)) + (hessian / (2 * math.pi)).logdet() / 2

    found = on_a_grid(torch.vmap(marginal, chunk_size=256), (scales,), (-reach, 3), points)
    assert found == pytest.approx(target.log_z, abs=1e-5)


def test_long_chains_match_closed_forms():
    free = physics.AngleChain(300, field=0.0)
    assert free.log_z == pytest.approx(300 * math.log(2 * math.pi) + 299 * math.log(special.i0(3.0)), abs=1e-8)
    assert physics.FrenkelKontorova(depth=0.0).log_z == pytest.approx(16 * math.log(2 * math.pi / 8), abs=1e-8)


@pytest.mark.parametrize(("name", "published", "digits"), [("shells", -14.59, 2), ("egg-box", 235.856, 3)])
def test_the_nested_samplers_benchmarks_match_published_values(name, published, digits):
    assert round(SUITE[name].log_z, digits) == published


def test_the_regressions_system_keeps_both_normalising_constants():
    target = statistics.Regression(1)
    one, zero = torch.tensor([1.0, 0.0])
    last = on_a_grid(lambda x: target.path_energy(x, one), (2,), [(-4, 4), (-5, 3)], 200)
    first = on_a_grid(lambda x: target.path_energy(x, zero), (2,), [(-150, 150), (-4, 8)], 700)
    assert (first, last) == pytest.approx((0.0, target.log_z), abs=1e-5)


@pytest.mark.parametrize("name", SUITE)
def test_a_system_leads_from_a_normalised_reference_to_the_target(name):
    target, entry = SUITE[name], built_in(name)
    assert entry.exact == -target.log_z
    if target.reference is not None:
        x = entry.system.unflatten(entry.system.examples[:5])
        first, last = (entry.system.energy(x, lam) for lam in torch.tensor([0.0, 1.0]))
        torch.testing.assert_close(first, -target.reference.log_prob(x).flatten(1).sum(-1))
        torch.testing.assert_close(last, target.energy(x))


@pytest.mark.parametrize(
    ("build", "ranges", "points", "tolerance"),
    [
        (lambda: traps.pulled_chain(1, 200.0), (-1.6, 1.6), 70, 1e-6),
        (lambda: traps.spike_on_slab(2), (-7, 7), 300, 1e-6),
        (lambda: traps.hard_rods(2, 4.0), (0, 4), 1024, 2e-3),
        (traps.three_wells, (-6, 6), 300, 1e-6),
    ],
)
def test_a_trap_matches_brute_force(build, ranges, points, tolerance):
    entry = build()
    system = entry.system
    first, last = (
        on_a_grid(lambda x, lam=lam: system.energy(x, lam), system.shape, ranges, points) for lam in system.between
    )
    assert first - last == pytest.approx(entry.exact, abs=tolerance)


@pytest.mark.parametrize("name", SUITE)
def test_a_state_has_the_targets_energy_and_domain(name):
    target = SUITE[name]
    state = target.state()
    torch.testing.assert_close(state.unflatten(state.examples)[0], target.start)
    torch.testing.assert_close(state.energy(target.start[None]), target.energy(target.start[None]))
    assert (state.particles.box is None) == (target.box is None)


def test_the_coin_matches_brute_force_and_raises_outside_its_bounds():
    entry, one = traps.coin(), torch.tensor(1.0)
    assert -on_a_grid(lambda x: entry.system.energy(x[:, :1], one), (1,), (0, 1), 2000) == pytest.approx(entry.exact)
    with pytest.raises(ValueError, match="probs"):
        entry.system.energy(torch.tensor([[1.1]]), one)
