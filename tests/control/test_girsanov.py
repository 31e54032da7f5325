import math
from functools import partial
from pathlib import Path

import pytest
import torch
from charted_cases import part_of
from checks import assert_right

import neuralfe as nfe
from neuralfe.catalog import built_in, example2
from neuralfe.catalog.example2_optimal import optimal_sampler
from neuralfe.catalog.small import harmonic, ring
from neuralfe.control.divergences import DIVERGENCES
from neuralfe.control.paths import PathSource
from neuralfe.control.pool import simulated
from neuralfe.control.preparation import design, prepare
from neuralfe.mcmc.exploration import explore
from neuralfe.runtime.run import Run
from neuralfe.samplers.architecture import Architecture

CHECKPOINTS = Path(__file__).resolve().parents[2] / "checkpoints"


class Nearby(PathSource):
    """Paths from a fixed point of each end, which is all that an identity path by path needs."""

    def __init__(self, sampler, ends):
        self.sampler, self.ends, self.generator, self.drawn = sampler, ends, torch.Generator().manual_seed(0), []

    def draw(self, count, reverse=False, **options):
        starts = self.ends[int(reverse)].repeat(count, 1)
        self.drawn.append(self.sampler.run(starts, self.generator, reverse=reverse, **options))
        return self.drawn[-1]


def sheared():
    def sigma(x, lam):
        return x.new_tensor([[1.0, 0.3, 0.5], [0.0, 0.8, -0.2]]).expand(len(x), 2, 3)

    system = nfe.System(lambda x, lam: (x - lam).square().sum(-1), beta=2, start=[0.0, 0.0], sigma=sigma)
    return system, torch.zeros(2, 2)


def on_level_sets(name):
    case = part_of(name, 0.2, tau=40.0)
    return case.system, [case.points(z)[0][300].float() for z in case.system.between]


@pytest.mark.parametrize("name", ["sheared", "two-coordinates", "varying-diffusion"])
@torch.no_grad()
def test_pooled_paths_have_the_weights_that_they_were_simulated_with(name):
    system, ends = sheared() if name == "sheared" else on_level_sets(name)
    sampler, generator = (
        Architecture("physical", 6, 8, "affine", knots=3).build(system),
        torch.Generator().manual_seed(0),
    )
    for parameter in sampler.parameters():
        parameter += 0.03 * torch.randn(parameter.shape, generator=generator)
    source = Nearby(sampler, ends)
    pool = simulated(source, 32, "cross-entropy", with_profile=True)
    log_weights = pool.plain + pool.girsanov(sampler)
    forward, reverse = source.drawn
    drawn = torch.cat([sampler.default_log_weight(forward), -sampler.default_log_weight(reverse)])
    assert forward.girsanov.std() > 0.05
    assert torch.allclose(log_weights[-1], drawn, atol=2e-3)
    assert torch.allclose(log_weights[:-1, :16], sampler.replay(forward.trajectory)[0][:-1], atol=2e-3)


def test_the_losses_are_the_two_divergences_of_gaussians_and_have_their_gradients():
    """P* = N(0, 1) and P̄ = N(0, s²), by quadrature. The weights have the mean e³."""
    x, s = torch.linspace(-8, 8, 400).double(), torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    log_target, log_weights = (-x * x / 2).log_softmax(0), 3 - x * x / 2 + (x / s) ** 2 / 2 + s.log()
    exact = {"cross-entropy": s.log() + (s**-2 - 1) / 2, "phi": -s.log() + (s**2 - 1) / 2}
    for name, divergence in exact.items():
        loss = DIVERGENCES[name](log_weights, log_target, log_target - log_weights) + 3 * (name == "phi")
        slopes = [torch.autograd.grad(part, s, retain_graph=True)[0].item() for part in (loss, divergence)]
        assert (loss.item(), slopes[0]) == pytest.approx((divergence.item(), slopes[1]), rel=1e-6)


def test_before_any_update_the_force_is_the_optimal_one_of_a_dragged_trap():
    """For V = (x − 2t)²/2, u* = 4(1 − e^{t − 1}) wherever x is."""
    system, run = harmonic(distance=2.0, stiffening=1.0).system, Run(seed=0)
    system.max_heat = 1
    exploration = explore(system, run, run.budget, largest=1024)
    control = prepare(design("physical", exploration), exploration).control
    for t in torch.tensor([0.2, 0.5, 0.8]):
        assert control(torch.ones(1, 1), t).item() == pytest.approx(4 * (1 - (t - 1).exp().item()), abs=0.15)


def test_a_profile_is_learned_only_on_request_and_at_a_cost_to_the_end(short_training):
    short_training(120)
    system, variances = harmonic(distance=3.0, stiffening=1.0).system, {}
    system.max_heat = 1
    for profile in (None, True):
        sampler = nfe.train(system, kind="physical", start_map="shift", steps=8, profile=profile, seed=0)
        generator = torch.Generator().manual_seed(0)
        with torch.no_grad():
            paths = sampler.run(torch.randn(2000, 1, generator=generator), generator, intermediates=[2, 8])
        variances[profile] = paths.intermediates.var(1)
    assert variances[True][0] < variances[None][0] / 1.5 and variances[None][1] < variances[True][1] / 5


@pytest.mark.parametrize(("name", "factor"), [("example1", 1.25), ("example2", 0.6)])
@torch.no_grad()
def test_the_shipped_physical_samplers_stand_up_to_the_pdes(name, factor):
    entry = built_in(name)
    system, learned = entry.system, nfe.load(CHECKPOINTS / f"{name}-physical", entry.system)
    generator = torch.Generator().manual_seed(0)
    if name == "example1":
        optimal, starts = nfe.solve_pde(system).sampler(64), torch.randn(20_000, 1, generator=generator) / 5**0.5 - 1
        assert_right(nfe.estimate(learned, paths=8000, seed=0), entry.exact, cap=3e-4)
    else:
        optimal = optimal_sampler(system, nfe.solve_pde(example2.radial_system()), 64)
        bonds = torch.tensor([5.004, 5.0]) + 0.02**0.5 * torch.randn(2000, 2, generator=generator)  # r dr shifts BC.
        starts = system.examples / 5 * bonds[:, [0, 0, 1]]
    ours, theirs = ((part.run(starts, generator).log_weight + 5 * entry.exact).exp() for part in (learned, optimal))
    assert ours.std() < factor * theirs.std() < 0.12
    assert abs(ours.mean() - 1) < 4 * ours.std() / len(ours) ** 0.5


def test_the_ring_without_springs_is_so_many_copies_of_example_1():
    assert ring(7, 0.0).exact == pytest.approx(7 * -0.3442439170, abs=1e-8)


def test_a_ring_of_two_has_the_free_energy_of_a_quadrature():
    entry, grid = ring(2), torch.cartesian_prod(*[torch.linspace(-3, 3, 300).double()] * 2)
    first, last = ((-entry.system.reduced(grid, lam)).logsumexp(0) for lam in entry.system.between)
    assert entry.exact == pytest.approx(float(first - last) / 5, abs=1e-5)


@pytest.mark.parametrize("call", [partial(nfe.train, kind="physical"), nfe.fluctuation_theorem])
def test_what_needs_two_states_refuses_one(call):
    with pytest.raises(nfe.InputError, match="only one"):
        call(nfe.State(lambda x: x.square().sum(-1), start=[0.0]))


def test_a_state_gets_a_density_that_carries_over_to_its_neighbour(monkeypatch, short_training):
    short_training(20)
    monkeypatch.setattr("neuralfe.mcmc.exploration._afford", lambda *_: (512, 0.5))

    def state(stiffness, dim=2):
        return nfe.State(lambda x: stiffness * x.square().sum(-1), start=torch.zeros(dim), max_heat=1)

    first = nfe.train(state(1.0), seed=0)
    second = nfe.train(state(1.2), start_from=first, seed=1)
    assert_right(nfe.estimate(second, paths=20_000, seed=2), -math.log(math.pi / 1.2), cap=0.01)
    with pytest.raises(nfe.InputError, match="does not fit"):
        nfe.train(state(1.0, dim=3), start_from=first)


def test_the_pde_and_the_ansatz_refuse_bounds():
    system = nfe.System(lambda x, lam: (x - lam).square().sum(-1), beta=1, start=[1.0], bounds=(0, 2))
    for call in (nfe.solve_pde, lambda system: nfe.fit_ansatz(system, nfe.Basis.cells(0, 2, 4), steps=4)):
        with pytest.raises(nfe.InputError, match="bounds would replace"):
            call(system)
