"""Each support's transform and Jacobian, against closed forms."""

import math

import numpy as np
import pytest
import torch
from checks import assert_right
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch import distributions as td

import neuralfe as nfe
from neuralfe.posteriors import Ordered, Periodic


def flat(p):
    return 0 * next(iter(p.values())).reshape(len(next(iter(p.values()))), -1)[:, 0]


SCALARS = {
    "normal": lambda a, b: td.Normal(a, b),
    "gamma": lambda a, b: td.Gamma(a, b),
    "beta": lambda a, b: td.Beta(a, b),
    "uniform": lambda a, b: td.Uniform(-a, b),
    "pareto": lambda a, b: td.Pareto(a, b),
    "half-normal": lambda a, b: td.HalfNormal(a),
    "log-uniform": lambda a, b: td.TransformedDistribution(td.Uniform(-a, b), td.ExpTransform()),
    "stretched beta": lambda a, b: td.TransformedDistribution(td.Beta(a, b), td.AffineTransform(3.0, -b)),
    "Gumbel": lambda a, b: td.Gumbel(a, b / 3),
    "generalised Pareto": lambda a, b: td.GeneralizedPareto(a, b, 0.2),
    "bounded Pareto": lambda a, b: td.GeneralizedPareto(a, b, -0.2),
    "logit of a beta": lambda a, b: td.TransformedDistribution(td.Beta(a, b), td.SigmoidTransform().inv),
    "mixed angles": lambda a, b: td.MixtureSameFamily(
        td.Categorical(torch.ones(2)), td.VonMises(torch.tensor([a, b]), b)
    ),
    "von Mises": lambda a, b: td.VonMises(a, b),
    "periodic": lambda a, b: Periodic(td.Uniform(-a, b)),
    "mixture": lambda a, b: td.MixtureSameFamily(td.Categorical(torch.ones(2)), td.Gamma(torch.tensor([a, b]), 1.0)),
}


@given(st.sampled_from(list(SCALARS)), st.floats(1, 4), st.floats(1, 4))
def test_the_energy_of_a_prior_alone_integrates_to_one(name, a, b):
    u = torch.linspace(-28, 28, 20_001, dtype=torch.float64)
    energy = nfe.Posterior(flat, {"x": SCALARS[name](a, b)}).energy(u[:, None])
    assert float(torch.trapezoid((-energy).exp(), u)) == pytest.approx(1, abs=1e-5)


def test_a_simplex_a_correlation_and_an_ordered_pair():
    counts = torch.tensor([5.0, 0.0, 2.0])

    def log_likelihood(p):
        rho, (low, high) = p["root"][:, 1, 0], p["pair"].T
        return p["shares"].log() @ counts.double() + rho.log1p() + (high - low).log()

    prior = {
        "shares": td.Dirichlet(torch.full((3,), 0.5)),
        "root": td.LKJCholesky(2, 2.0),
        "pair": Ordered(td.Exponential(2.0).expand([2])),
    }
    result = nfe.free_energy(nfe.Posterior(log_likelihood, prior), evaluations=90_000, seed=0)
    # E[1 + rho] = 1, and the gap between two exponentials of rate 2 has the mean 1/2.
    exact = sum(special.gammaln(counts.numpy() + 0.5) - math.lgamma(0.5)) - math.lgamma(8.5) + math.lgamma(1.5)
    assert_right(result, -exact - math.log(0.5), 0.01)
    draws = result.draws(4000, seed=0)
    assert draws["root"].shape == (4000, 2, 2) and (np.diff(draws["pair"]) > 0).all()
    assert draws["shares"].mean(0) == pytest.approx(np.array([5.5, 0.5, 2.5]) / 8.5, abs=0.015)
    assert result.diagnostics["parameters"]["root[1,0]"][0] == pytest.approx(0.2, abs=0.04)  # E[rho²] = 1/5


def test_mass_that_rounds_onto_a_bound_is_counted():
    prior = {"chance": td.Beta(0.1, 0.1), "rate": td.Gamma(0.01, 1.0)}
    posterior = nfe.Posterior(lambda p: p["chance"].log() - p["rate"], prior)
    assert_right(nfe.free_energy(posterior, evaluations=50_000, seed=0), 1.01 * math.log(2), 0.01)


@pytest.mark.parametrize("centre", [0.0, 0.5])
def test_a_mode_at_or_near_the_ends_of_a_period_is_whole(centre):
    prior = {"phase": Periodic(td.Uniform(0.0, 2 * math.pi))}
    posterior = nfe.Posterior(lambda p: 400 * (p["phase"] - centre).cos() - 400, prior)
    result = nfe.free_energy(posterior, evaluations=20_000, seed=0)
    assert_right(result, -math.log(special.i0e(400)), 0.01)
    phases = result.draws(1000, seed=0)["phase"]
    assert phases.min() >= 0 and phases.max() < 2 * math.pi


@pytest.mark.parametrize("dependent", [lambda p: td.Uniform(0.0, p["top"]), lambda top: td.Uniform(0.0, top)])
def test_a_prior_and_its_support_may_depend_on_earlier_parameters(dependent):
    posterior = nfe.Posterior(lambda p: p["x"].log(), {"top": td.Gamma(3.0, 1.0), "x": dependent})
    result = nfe.free_energy(posterior, evaluations=30_000, seed=0, observable=lambda p: p["x"] / p["top"])
    assert_right(result, -math.log(1.5), 0.01)
    assert result.average.value == pytest.approx(2 / 3, abs=4 * min(result.average.stderr, 0.01))


def test_annealing_from_the_prior_finds_a_narrow_mode_far_from_the_other():
    centres = torch.tensor([[-60.0, 20.0], [45.0, -70.0]], dtype=torch.float64)

    def log_likelihood(p):
        return td.Normal(centres, 0.3).log_prob(p["x"][:, None]).sum(-1).logsumexp(-1)

    posterior = nfe.Posterior(log_likelihood, {"x": td.Uniform(-100.0, 100.0).expand([2])})
    assert_right(nfe.free_energy(posterior, evaluations=30_000, seed=0), math.log(200**2 / 2), 0.01)


def test_a_likelihood_that_pytorch_cannot_differentiate_is_used_without():
    posterior = nfe.Posterior(lambda p: stats.norm.logpdf(1.0, p["mu"].numpy()), {"mu": td.Normal(0.0, 1.0)})
    result = nfe.free_energy(posterior, evaluations=8000, seed=0)
    assert_right(result, -stats.norm.logpdf(1.0, scale=2**0.5), 0.005)
    assert "no gradient" in str(result)


def test_data_in_float32_keep_their_constants_and_multiply_with_the_parameters():
    counts, design = torch.full((200,), 1e6), torch.ones(200, 1)
    prior = {"rate": td.Uniform(9e5, 1.1e6).expand([1])}
    for rates in (lambda p: p["rate"], lambda p: p["rate"] @ design.T):
        posterior = nfe.Posterior(lambda p, rates=rates: td.Poisson(rates(p)).log_prob(counts).sum(-1), prior)
        exact = 200 * stats.poisson.logpmf(1e6, 1e6) + math.log(1 / 4)  # At the middle, with the logistic's density.
        assert -float(posterior.energy(torch.zeros(1, 1).double())) == pytest.approx(exact, abs=1e-5)


def test_a_singular_matrix_spoils_only_its_own_point():
    posterior = nfe.Posterior(
        lambda p: torch.linalg.cholesky(3 + p["x"][:, None, None])[:, 0, 0], {"x": td.Normal(0.0, 1.0)}
    )
    energy = posterior.energy(torch.tensor([[1.0], [-4.0], [1.0]]).double())
    assert energy.tolist() == pytest.approx([-2 - stats.norm.logpdf(1), math.inf, -2 - stats.norm.logpdf(1)])


class Flat(td.Distribution):
    support, arg_constraints = td.constraints.real, {}

    def log_prob(self, value):
        return 0 * value


@pytest.mark.parametrize(
    ("prior", "said"),
    [
        (td.Poisson(3.0), "'bad' is discrete"),
        (Flat(), "'bad' cannot be drawn from"),
        (td.Uniform(0.0, math.inf), "'bad' is improper"),
        (td.Normal(0.0, math.inf), "'bad' is improper"),
        (td.Uniform(2459000.1, 2459000.4), "'bad' is in float32"),
        (td.Normal(2459000.1, 0.01), "'bad' is in float32"),
        (lambda p: Ordered(td.VonMises(torch.zeros(2), 1.0)), "Angles have no order"),
        (stats.norm(), "'bad' is .* Give a torch Distribution"),
        (td.Normal, "'bad' is .* Give a torch Distribution"),
        (td.Wishart(torch.tensor(4.0), torch.eye(2)), "'bad' has the support"),
        (Ordered(td.Normal(torch.arange(3.0), 1.0)), "'bad' differ in their priors"),
        (Periodic(td.Normal(0.0, 1.0)), "'bad' must lie on one fixed interval"),
        (lambda p: td.Normal(p["later"], 1.0), "'bad' raised KeyError"),
        (lambda p: td.Normal(p["mu"], torch.ones(8)), "'bad' raised .*\n.*batch axis"),
        (lambda p: td.Normal(p["mu"], torch.ones(8, 1)), "'bad' has shape"),
    ],
)
def test_a_prior_that_cannot_serve_is_refused_by_name(prior, said):
    with pytest.raises(nfe.InputError, match=said):
        nfe.Posterior(flat, {"mu": td.Normal(0.0, 1.0), "bad": prior})


@pytest.mark.parametrize(
    ("log_likelihood", "said"),
    [
        (lambda p: p["mu"].sum(), "one number for each"),
        (lambda p: (p["mu"] - torch.ones(5)).sum(-1), "raised RuntimeError"),
        (lambda p: -((p["mu"] - p["mu"].mean()) ** 2), "mixes paths"),
        (lambda p: p["mu"] * math.nan, "NaN or −inf at all"),
        (lambda p: p["mu"] * 1e-3 - 50 * (p["mu"].detach() - 9) ** 2, "detached"),
    ],
)
def test_a_likelihood_that_cannot_serve_is_refused(log_likelihood, said):
    with pytest.raises(nfe.InputError, match=said):
        nfe.Posterior(log_likelihood, {"mu": td.Normal(0.0, 1.0)})
