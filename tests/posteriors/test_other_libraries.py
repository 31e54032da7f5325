"""PyMC, NumPyro and ArviZ themselves, on models whose evidence is a product of closed forms."""

import math

import numpy as np
import pytest
import torch
from checks import assert_right
from scipy import special, stats

import neuralfe as nfe

COUNTS, HEIGHTS, GROUP = np.array([5, 0, 2]), np.array([0.3, 1.2, -0.4, 0.9]), np.array([0, 0, 1, 1])
LOG_Z = (
    stats.dirichlet_multinomial.logpmf(COUNTS, np.ones(3), 7)
    + stats.nbinom.logpmf(4, 2, 0.5)
    + stats.multivariate_normal.logpdf(HEIGHTS, cov=np.eye(4) + np.equal.outer(GROUP, GROUP))
    + math.log(special.i0(3) / special.i0(1))
)


def in_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.Multinomial("counts", 7, pm.Dirichlet("shares", np.ones(3)), observed=COUNTS)
        pm.Poisson("events", rate := pm.Gamma("rate", 2, 1), observed=4)
        pm.Normal("heights", pm.Normal("level", 0, 1, shape=2)[GROUP], 1, observed=HEIGHTS)
        pm.Potential("pull", 2 * pm.math.cos(pm.VonMises("angle", 0, 1)))
        pm.Deterministic("wait", 1 / rate)
    return nfe.Posterior.from_pymc(model)


def in_numpyro():
    numpyro = pytest.importorskip("numpyro")
    import jax.numpy as jnp
    from numpyro import distributions as dist
    from numpyro import sample

    def model(counts, heights):
        sample("counts", dist.Multinomial(7, sample("shares", dist.Dirichlet(np.ones(3)))), obs=counts)
        sample("events", dist.Poisson(rate := sample("rate", dist.Gamma(2, 1))), obs=4)
        with numpyro.plate("groups", 2):
            level = sample("level", dist.Normal(0, 1))
        sample("heights", dist.Normal(level[GROUP], 1), obs=heights)
        numpyro.factor("pull", 2 * jnp.cos(sample("angle", dist.VonMises(0, 1))))
        numpyro.deterministic("wait", 1 / rate)

    return nfe.Posterior.from_numpyro(model, COUNTS, heights=HEIGHTS)


@pytest.mark.parametrize("build", [in_pymc, in_numpyro])
def test_a_model_as_it_stands_gives_its_evidence_and_takes_its_draws_back(build):
    posterior = build()
    result = nfe.free_energy(posterior, evaluations=40_000, seed=0)
    assert_right(result, -LOG_Z, 0.01)
    data = result.to_arviz()
    assert data.posterior.attrs["log_z"] == result.log_z and data.posterior["shares"].shape[2:] == (3,)
    assert float(data.posterior["rate"].mean()) == pytest.approx(3, abs=0.1)
    assert float(data.posterior["wait"].mean()) == pytest.approx(0.4, abs=0.02)
    again = nfe.free_energy(posterior.with_draws(data), evaluations=12_000, seed=1)
    assert_right(again, -LOG_Z, 0.02)
    assert not again.warnings


@pytest.mark.parametrize("with_scales", [False, True])
@pytest.mark.long
def test_pymcs_priors_of_a_correlation_integrate_to_one(with_scales):
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.LKJCholeskyCov("c", n=2, eta=3, sd_dist=pm.Gamma.dist(9, 2)) if with_scales else pm.LKJCorr("c", n=3, eta=3)
    assert_right(nfe.free_energy(nfe.Posterior.from_pymc(model), evaluations=8000, seed=0), 0.0, 0.03)


def test_pymc_models_without_an_evidence_are_refused_by_name():
    pm = pytest.importorskip("pymc")
    for make, said in (
        (pm.Flat, "is improper"),
        (pm.HalfFlat, "is improper"),
        (lambda name: pm.Poisson(name, 3), "is discrete"),
    ):
        with pm.Model() as model:
            pm.Normal("y", make("bad"), 1, observed=0.0)
        with pytest.raises(nfe.InputError, match=f"'bad' {said}"):
            nfe.Posterior.from_pymc(model)


def test_a_numpyro_scan_has_its_steps_as_parameters():
    numpyro = pytest.importorskip("numpyro")
    from numpyro.contrib.control_flow import scan

    def model():
        def step(level, seen):
            level = numpyro.sample("level", numpyro.distributions.LogNormal(level, 1))
            numpyro.sample("seen", numpyro.distributions.Normal(level, 1), obs=seen)
            return level, None

        scan(step, 0.0, HEIGHTS)

    u = np.array([0.1, -0.2, 0.3, 0.0])
    exact = stats.norm.logpdf(u, np.append(0, np.exp(u[:-1]))).sum() + stats.norm.logpdf(HEIGHTS, np.exp(u)).sum()
    assert -float(nfe.Posterior.from_numpyro(model).energy(torch.tensor(u[None]))) == pytest.approx(exact)


def test_a_pymc_transform_that_may_cut_the_prior_is_said():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.Normal("cut", transform=pm.distributions.transforms.log)
    result = nfe.free_energy(nfe.Posterior.from_pymc(model), evaluations=5000, seed=0)
    assert_right(result, math.log(2), 0.02)
    assert "'cut' has a transform of your own" in result.warnings[0]


def test_numpyro_models_without_an_evidence_are_refused_by_name():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions
    improper = dist.ImproperUniform(dist.constraints.positive, (), ())
    for prior, said in (
        (improper, "is improper"),
        (dist.Normal().mask(False), "is improper"),
        (dist.Poisson(3), "is discrete"),
    ):
        with pytest.raises(nfe.InputError, match=f"'bad' {said}"):
            nfe.Posterior.from_numpyro(lambda prior: numpyro.sample("bad", prior), prior)
