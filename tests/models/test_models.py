"""What every model must do, on every geometry."""

import functools
import json
import math

import pytest
import torch
from large_systems import stiff_chain

import neuralfe as nfe
from neuralfe.catalog.coupled_physics import AngleChain, DysonGas, FrenkelKontorova, JointedChain, Phi4Ladder
from neuralfe.catalog.coupled_statistics import Regression
from neuralfe.mcmc.initial import first_chains
from neuralfe.models.autoregressive import Autoregressive
from neuralfe.models.charts import Chart, in_any_order
from neuralfe.models.field import Field
from neuralfe.models.gaussian import Gaussian
from neuralfe.models.mixture import Mixture
from neuralfe.models.registry import MODELS
from neuralfe.models.staples import Staples
from neuralfe.models.washboard import Washboard
from neuralfe.runtime.run import Run
from neuralfe.samplers.learned_start import LearnedStart

SPREAD = torch.tensor([[0.0, 0.0, 0.0], [1.0, 0.2, 0.1], [0.1, 1.0, 0.3], [0.2, 0.4, 1.0]])


def of_target(target):
    return target.state(), target.log_z


def springs(particles, width, symmetries):
    """A chain of unlike Gaussian springs, tied to the origin unless it may slide."""
    stiffness = torch.arange(1.0, particles + 1)[int("translation" in symmetries) :]

    def energy(x):
        bonds = x.diff(dim=1, prepend=0 * x[:, :1])[:, -len(stiffness) :]
        return bonds.square().sum(-1) @ stiffness / 2

    state = nfe.State(energy, start=SPREAD[:particles, :width], symmetries=symmetries)
    return state, float((2 * math.pi / stiffness).log().sum()) * width / 2


def ring():
    """Two particles that slide on a ring of length 3."""
    state = nfe.State(
        lambda x: -(2 * math.pi / 3 * x.diff(dim=1)).cos().sum((1, 2)),
        start=SPREAD[:2, :1],
        box=3,
        symmetries="translation",
    )
    return state, math.log(9 * torch.special.i0(torch.tensor(1.0)))


CASES = {
    "lattice": lambda: of_target(Phi4Ladder(length=2)),
    "ripples": lambda: of_target(FrenkelKontorova(length=3, depth=1.0)),
    "angles": lambda: of_target(AngleChain(length=3, coupling=1.0)),
    "like particles": lambda: of_target(DysonGas(particles=3)),
    "stiff bonds": lambda: of_target(JointedChain(bonds=2)),
    "bounds": lambda: of_target(Regression(columns=2)),
    "ring": ring,
    "sliding": lambda: springs(3, 2, ["translation"]),
    "turning in a plane": lambda: springs(3, 2, ["translation", "rotation"]),
    "turning in space": lambda: springs(4, 3, ["translation", "rotation"]),
    "a diatomic": lambda: springs(2, 3, ["translation", "rotation"]),
    "turning about the origin": lambda: springs(2, 3, ["rotation"]),
}


# These two have no heavy tails or no real coordinates, so each serves only some of the states.
ONLY = {Field: ["sliding", "bounds"], Staples: ["angles", "ring"]}
PAIRS = [
    pytest.param(kind, name, id=f"{name}-{kind.name}") for kind in [*MODELS, Mixture] for name in ONLY.get(kind, CASES)
]


@pytest.fixture(params=CASES)
def case(request):
    return sampled(CASES[request.param])


@functools.cache
def sampled(build):
    state, log_z = build()
    run = Run(seed=0)
    chains = first_chains(state, run, 1024, run.budget, compiled=False)
    chains.state = chains.evaluate(in_any_order(state, 1, chains.x, chains.generator))
    return state, log_z, chains


@pytest.mark.parametrize(("kind", "name"), PAIRS)
def test_a_model_is_normalised_so_that_its_weights_give_z(kind, name):
    state, log_z, chains = sampled(CASES[name])
    model = kind.fitted(state, 1, chains.x)
    x, log_q = model.sample(60_000, chains.generator)
    log_weights = (-state.reduced(x, state.between[1]) - log_q).nan_to_num(-math.inf, -math.inf, -math.inf)
    weights = (log_weights - log_z).exp()
    error = float(weights.std()) / len(weights) ** 0.5
    assert abs(weights.mean() - 1) < 4 * error + 1e-5 and error < 0.05
    likely = log_weights > log_z - 5
    assert (model.log_prob(x) - log_q)[likely].abs().quantile(0.99) < 2e-3


@pytest.mark.parametrize(("kind", "name"), PAIRS)
def test_a_model_is_rebuilt_from_its_layout_and_tensors(kind, name):
    state, _, chains = sampled(CASES[name])
    model = kind.fitted(state, 1, chains.x)
    twin = kind(state, 1, **json.loads(json.dumps(model.layout)))
    twin.load_state_dict(model.state_dict())
    assert torch.equal(twin.log_prob(chains.x), model.log_prob(chains.x))


def test_a_chart_gives_back_a_configuration_of_the_same_energy(case):
    state, _, chains = case
    chart, lam = Chart(state), state.between[1]
    again = chart.decode(chart.encode(chains.x)[0])
    assert (state.reduced(again, lam) - state.reduced(chains.x, lam)).abs().quantile(0.99) < 1e-2


def test_a_stiff_chain_is_a_product_of_its_lengths_angles_and_dihedrals():
    state, exact, chains = sampled(stiff_chain)
    model = Autoregressive.fitted(state, 1, chains.x)
    y, weights = model.chart.encode(chains.x)[0], weights_of(model, state, -exact)
    assert model.chart.structure.hinged and (model.chart.decode(y) - chains.x).abs().max() < 1e-3
    assert abs(weights.mean() - 1) < 4 * weights.std() / len(weights) ** 0.5 < 0.1


def test_a_ladder_gets_two_parents_a_site_however_its_sites_are_listed():
    x = torch.randn(1024, 40, generator=torch.Generator().manual_seed(0))
    model = Autoregressive.fitted(Phi4Ladder(length=20).state(), 1, x)
    assert model.layout["inputs"] == 2 and not model.layout["dense"]


def test_a_densely_coupled_gaussian_is_fitted_through_the_guess_from_all_earlier_coordinates(monkeypatch):
    monkeypatch.setattr("neuralfe.models.autoregressive.sparser_axes", lambda *_: None)
    generator = torch.Generator().manual_seed(0)
    root = torch.eye(20) + 0.2 * torch.randn(20, 20, generator=generator)
    state = nfe.State(lambda x: (x @ root.inverse()).square().sum(-1) / 2, start=torch.zeros(20))
    model = Autoregressive.fitted(state, 1, torch.randn(8192, 20, generator=generator) @ root)
    x, log_q = model.sample(20_000, generator)
    weights = (-state.reduced(x, state.between[1]) - log_q - root.slogdet()[1] - 10 * math.log(2 * math.pi)).exp()
    assert model.dense and abs(weights.mean() - 1) < 4 * weights.std() / 20_000**0.5 < 0.04


def test_a_washboard_finds_the_period_of_the_wells_and_is_not_offered_double_wells():
    generator = torch.Generator().manual_seed(0)
    wells = torch.randint(-1, 2, (1024, 12), generator=generator).cumsum(1) + torch.arange(12)
    x, state = wells + 0.13 * torch.randn(1024, 12, generator=generator), FrenkelKontorova(length=12).state()
    assert Washboard.suits_state(state, 1, x)
    model = Washboard.fitted(state, 1, x)
    assert (model.period[:, 0, 0] * model.spread - 1).abs().max() < 0.01
    assert not Washboard.suits_state(Phi4Ladder(length=6).state(), 1, (wells % 2 * 2 - 1) + (x - wells))


def noise(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


def weights_of(model, state, log_z):
    x, log_q = model.sample(40_000, torch.Generator().manual_seed(1))
    return (-state.reduced(x, state.between[1]) - log_q - log_z).exp()


def test_a_product_in_hidden_axes_is_modelled_in_those_axes():
    mixing, logistic = torch.eye(12) + 0.2 * noise(12, 12), torch.special.ndtr(noise(4096, 12)).logit()

    def energy(x):
        z = x @ mixing.inverse()
        return (z + 2 * torch.nn.functional.softplus(-z)).sum(-1)

    state = nfe.State(energy, start=torch.zeros(12))
    model = Autoregressive.fitted(state, 1, logistic @ mixing)
    weights = weights_of(model, state, mixing.slogdet()[1])
    assert model.turned and model.layout["inputs"] < 6
    assert abs(weights.mean() - 1) < 4 * weights.std() / len(weights) ** 0.5 < 0.1


def test_a_coupling_that_acts_only_at_a_kink_is_found():
    steps = noise(1024, 10) * noise(10, 1024).T
    state = nfe.State(lambda x: x.diff(prepend=0 * x[:, :1]).abs().sum(-1), start=torch.ones(10))
    model = Autoregressive.fitted(state, 1, steps.cumsum(1))
    assert model.residuals(steps.cumsum(1)).T.corrcoef().triu(1).abs().max() < 0.15


def two_far_copies():
    """Each is a unit Gaussian in eight coordinates, so Z is 2."""

    def energy(x):
        return -torch.logaddexp(*(-(x - at).square().sum(-1) / 2 for at in (-3, 3))) + 4 * math.log(2 * math.pi)

    return nfe.State(energy, start=torch.full((8,), 3.0)), noise(2048, 8) + 3 * noise(1, 2048).T.sign()


def test_copies_that_no_force_ties_together_get_a_component_each_and_are_saved(tmp_path):
    state, x = two_far_copies()
    assert not Autoregressive.fitted(state, 1, x).complete
    LearnedStart(state, {1: Mixture.fitted(state, 1, x)}).save(tmp_path)
    weights = weights_of(nfe.load(tmp_path, state).model_at(1), state, math.log(2))
    assert abs(weights.mean() - 1) < 4 * weights.std() / len(weights) ** 0.5 < 0.02


@pytest.mark.parametrize(
    "build",
    [
        Mixture.fitted,
        lambda state, end, x: Gaussian(state, end, 2, 0.3).placed(x[:2], torch.stack([torch.eye(8), 2 * torch.eye(8)])),
    ],
    ids=["autoregressive", "Gaussian"],
)
def test_a_nudge_keeps_the_law_of_a_mixture(build):
    state, x = two_far_copies()
    model, generator = build(state, 1, x), torch.Generator().manual_seed(1)
    x, first = model.sample(20_000, generator)
    for _ in range(8):
        x, last = model.nudged(x, torch.full((len(x),), 0.6), generator)
    change = last - first
    assert change.std() > 1 and abs(change.mean()) < 4 * change.std() / len(x) ** 0.5


def test_a_checkpoint_that_names_a_coordinate_outside_the_model_is_refused(tmp_path):
    state, x = two_far_copies()
    model = Autoregressive.fitted(state, 1, x)
    model.parents[3] = 10**9
    LearnedStart(state, {1: model}).save(tmp_path)
    with pytest.raises(nfe.InputError, match="damaged"):
        nfe.load(tmp_path, state)
