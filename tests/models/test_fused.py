"""The C kernel of autoregressive models, against PyTorch's operations and their automatic gradient."""

import copy
import math

import pytest
import torch

import neuralfe as nfe
from neuralfe.catalog.coupled_physics import AngleChain, FrenkelKontorova, JointedChain, Phi4Ladder
from neuralfe.models import fused
from neuralfe.models.autoregressive import Autoregressive
from neuralfe.models.staples import Staples
from neuralfe.models.washboard import Washboard


def noise(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


def dense():
    slopes = noise(60, 15)  # More directions than coordinates, so that no axes make the couplings few.
    state = nfe.State(lambda x: (x @ slopes.T).cosh().log().sum(-1), start=torch.zeros(15))
    model = Autoregressive.fitted(state, 1, noise(1024, 60) @ slopes.pinverse().T)
    assert model.dense
    return model


def bonds():
    steps = torch.nn.functional.normalize(noise(1024, 3, 3), dim=-1) * (1 + 0.03 * noise(1024, 3, 1))
    return Autoregressive.fitted(JointedChain(bonds=3).state(), 1, steps.cumsum(1).flatten(1).double())


def sparse():
    state = nfe.State(
        lambda x: sum((x - x.roll(1, k)).square() + x**4 for k in (1, 2)).sum((1, 2)), start=torch.zeros(9, 9)
    )
    model = Autoregressive.fitted(state, 1, 0.4 * noise(1024, 81))
    assert model.sparse and model.tame
    return model


def gauge():
    def energy(x):  # With a flux through each plaquette, so that the weights are complex.
        return -2 * (x[:, 0] + x[:, 1].roll(-1, 1) - x[:, 0].roll(-1, 2) - x[:, 1] - 0.4).cos().sum((1, 2))

    return Staples.fitted(nfe.State(energy, start=torch.zeros(2, 3, 3), box=2 * math.pi), 1, 2 * noise(256, 18))


def spins():
    def energy(x):
        return -sum((x - x.roll(1, k)).cos() + 0.2 * x.sin() for k in (1, 2)).sum((1, 2))

    return Staples.fitted(nfe.State(energy, start=torch.zeros(4, 4), box=2 * math.pi), 1, 0.6 * noise(256, 16))


def released():
    model = dense()
    model.levelled = False
    return model


BUILDERS = {
    "lattice": lambda: Autoregressive.fitted(Phi4Ladder(length=3).state(), 1, noise(1024, 6)),
    "angles": lambda: Autoregressive.fitted(AngleChain(length=5).state(), 1, 0.7 * noise(1024, 5).cumsum(1)),
    "ripples": lambda: Washboard.fitted(
        FrenkelKontorova(length=5).state(), 1, noise(1024, 5).cumsum(1).round() + 0.1 * noise(5, 1024).T
    ),
    "dense": dense,
    "sparse guesses": sparse,
    "gauge": gauge,
    "spins": spins,
    "format 1": released,
    "lengths and angles": bonds,
}


@pytest.fixture(params=BUILDERS)
def model(request):
    if not fused.serves(torch.zeros(1)):
        pytest.skip("there is no C compiler")
    model = BUILDERS[request.param]()
    for parameter in model.parameters():  # Training leaves no part at zero.
        parameter.data += 0.1 * noise(*parameter.shape)
    return model


def both_ways(monkeypatch, function):
    fast = function()
    monkeypatch.setattr(fused, "_kernel", lambda: None)
    return fast, function()


def test_the_same_noise_gives_the_same_draws(model, monkeypatch):
    fast, plain = both_ways(monkeypatch, lambda: model.sample(3001, torch.Generator().manual_seed(1)))
    assert (fast[0] - plain[0]).abs().amax(1).quantile(0.99) < 1e-3
    assert torch.isclose(fast[1], plain[1], rtol=0, atol=1e-3).double().mean() > 0.99


def test_the_density_and_all_its_gradients_are_the_same(model, monkeypatch):
    y = model.encode(model.sample(203, torch.Generator().manual_seed(1))[0])[0]
    y = y[y.abs().amax(1) < 6]
    y = torch.cat([y, 4 * y[:20]]).requires_grad_()
    leaves = [y, *(parameter for parameter in model.parameters() if parameter.numel())]

    def values():
        log_q = model.log_density(y)
        return log_q, *torch.autograd.grad(log_q, leaves, noise(len(y)).double())

    for fast, plain in zip(*both_ways(monkeypatch, values), strict=True):
        assert (fast - plain).norm() < 2e-4 * plain.norm()


def test_a_point_that_is_no_number_has_no_density_and_spoils_no_other(model):
    y = model.encode(model.sample(5, torch.Generator().manual_seed(1))[0])[0]
    y[2, 0] = math.nan
    assert model.log_density(y).isnan().tolist() == [False, False, True, False, False]


def test_the_same_noise_gives_the_same_nudges(model, monkeypatch):
    x, steps = model.sample(1001, torch.Generator().manual_seed(1))[0], torch.linspace(0, 1, 1001)
    fast, plain = both_ways(monkeypatch, lambda: model.nudged(x, steps, torch.Generator().manual_seed(2)))
    assert (fast[0] - plain[0]).abs().amax(1).quantile(0.98) < 2e-3


def test_a_nudge_keeps_the_models_own_law_and_a_step_of_zero_goes_nowhere(model):
    generator, count = torch.Generator().manual_seed(1), 20_000
    x, log_q = model.sample(count, generator)
    x, log_q = x[log_q.isfinite()], log_q[log_q.isfinite()]
    assert (model.nudged(x, torch.zeros(len(x)), generator)[1] - log_q).abs().quantile(0.98) < 2e-3
    moved, log_moved = x, log_q
    for _ in range(8):
        tried, log_tried = model.nudged(moved, torch.full((len(x),), 0.5), generator)
        sound = log_tried.isfinite()
        moved, log_moved = torch.where(sound[:, None], tried, moved), torch.where(sound, log_tried, log_moved)
    change = log_moved - log_q
    assert change.std() > 0.5 and abs(change.mean()) < 4 * change.std() / len(x) ** 0.5


@pytest.mark.parametrize(
    "name", ["lattice", "angles", "dense", "sparse guesses", "gauge", "spins", "lengths and angles"]
)
def test_the_path_gradient_has_the_mean_of_the_score_functions(name):
    """Both estimate the gradient of KL(q‖p). Here p is a model nearby, so that the second is sharp too."""
    if not fused.serves(torch.zeros(1)):
        pytest.skip("there is no C compiler")
    model = BUILDERS[name]()
    model.last.data += 0.03 * noise(*model.last.shape)
    state = copy.deepcopy(model)
    state.last_bias.data += 0.05 * noise(*model.last_bias.shape)
    y = model.encode(model.sample(32_000, torch.Generator().manual_seed(1))[0])[0]
    log_p = state.log_density(at := y.clone().requires_grad_())
    forces = torch.autograd.grad(log_p.sum(), at)[0]
    loss = fused.path_loss(model.conditionals(), *model.columns(y), forces.T.contiguous(), torch.zeros(len(y)))
    log_q = model.log_density(y)
    excess = (log_q - log_p).detach()
    by_paths, by_scores = (
        torch.autograd.grad(one, model.last_bias)[0] for one in (loss, log_q @ (excess - excess.mean()))
    )
    assert (by_paths - by_scores).norm() < 0.15 * by_scores.norm()
