"""Published Bayesian models with a known evidence, each in the forms that users write.

`data` is a folder with `galaxies.txt` (Postman et al. 1986, in km/s), `rvs_0001.txt` (the EPRV3 Evidence Challenge,
Nelson et al. 2020), and posteriordb's `radon_mn.json` and `kilpisjarvi_mod.json`.
"""

import json
import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import integrate, special, stats
from torch import distributions as priors

import neuralfe as nfe
from neuralfe.posteriors import Periodic

TURN = 2 * math.pi
# By quadrature, or by long importance sampling (± 0.007 for the galaxies and the planet).
LOG_Z = {"galaxies": -226.786, "planet": -445.952, "kilpisjarvi": -104.0906042, "radon": -1061.3104295}
EFFECTS, ERRORS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


class Cube(NamedTuple):
    """A model as nested samplers take it."""

    log_likelihood: Callable[[np.ndarray], float]
    prior_transform: Callable[[np.ndarray], np.ndarray]
    ndim: int
    log_z: float
    periodic: tuple[int, ...] = ()


def galaxies(data: Path) -> nfe.Posterior:
    """Three Gaussians, with Chib's (1995) priors."""
    speeds = torch.tensor(np.loadtxt(data / "galaxies.txt") / 1000)

    def log_likelihood(p: dict) -> torch.Tensor:
        parts = priors.Normal(p["mean"][..., None], p["variance"][..., None].sqrt()).log_prob(speeds)
        return (parts + p["weight"][..., None].log()).logsumexp(1).sum(-1)

    prior = {
        "mean": priors.Normal(20.0, 10.0).expand([3]),
        "variance": priors.InverseGamma(3.0, 20.0).expand([3]),
        "weight": priors.Dirichlet(torch.ones(3)),
    }
    return nfe.Posterior(log_likelihood, prior)


def galaxies_cube(data: Path) -> Cube:
    speeds = np.loadtxt(data / "galaxies.txt") / 1000

    def prior_transform(u: np.ndarray) -> np.ndarray:
        first = 1 - math.sqrt(1 - u[6])
        return np.concatenate(
            [20 + 10 * special.ndtri(u[:3]), 20 / special.gammainccinv(3, u[3:6]), [first, (1 - first) * u[7]]]
        )

    def log_likelihood(x: np.ndarray) -> float:
        heights = np.append(x[6:], 1 - x[6] - x[7]) / np.sqrt(TURN * x[3:6])
        return float(np.log(np.exp(-((speeds[:, None] - x[:3]) ** 2) / (2 * x[3:6])) @ heights + 1e-300).sum())

    return Cube(log_likelihood, prior_transform, 8, LOG_Z["galaxies"])


def kilpisjarvi_cube(data: Path) -> Cube:
    table = json.loads((data / "kilpisjarvi_mod.json").read_text())
    years, heat = np.array(table["x"], dtype=float), np.array(table["y"])
    centre, scale = np.array([table["pmualpha"], table["pmubeta"], 0]), np.array([table["psalpha"], table["psbeta"], 1])

    def log_likelihood(x: np.ndarray) -> float:
        return float(
            -(((heat - x[0] - x[1] * years) / x[2]) ** 2).sum() / 2 - len(heat) * np.log(math.sqrt(TURN) * x[2])
        )

    def prior_transform(u: np.ndarray) -> np.ndarray:
        return centre + scale * special.ndtri([u[0], u[1], (1 + u[2]) / 2])

    return Cube(log_likelihood, prior_transform, 3, LOG_Z["kilpisjarvi"])


def _orbit_likelihood(data: Path, xp: Any) -> Callable[..., Any]:
    """Of one Keplerian orbit under quasi-periodic noise, in NumPy or PyTorch. Arguments have a last axis of 1."""
    days, speeds, errors = np.loadtxt(data / "rvs_0001.txt").T
    lags = np.subtract.outer(days, days)
    noise = 3 * np.exp(-2 * np.sin(np.pi * lags / 20) ** 2 - (lags / 50) ** 2 / 2) + np.diag(errors**2)
    days, speeds, spectrum, axes = map(xp.asarray, (days, speeds, *np.linalg.eigh(noise)))

    def log_likelihood(period: Any, amplitude: Any, e: Any, argument: Any, phase: Any, jitter: Any, offset: Any) -> Any:
        mean = TURN * days / period + phase
        with torch.no_grad():  # At the root, one more step of Newton's has the right derivative.
            eccentric = mean + 0.85 * e * xp.sign(xp.sin(mean))
            for _ in range(4):
                eccentric = eccentric + (mean - eccentric + e * xp.sin(eccentric)) / (1 - e * xp.cos(eccentric))
        eccentric = eccentric + (mean - eccentric + e * xp.sin(eccentric)) / (1 - e * xp.cos(eccentric))
        cos, flat = xp.cos(eccentric), xp.sqrt(1 - e * e)
        shape = (flat * cos * xp.cos(argument) - xp.sin(eccentric) * xp.sin(argument)) * flat / (1 - e * cos)
        variances = spectrum + jitter * jitter
        return -(((speeds - offset - amplitude * shape) @ axes) ** 2 / variances + xp.log(TURN * variances)).sum(-1) / 2

    return log_likelihood


def _orbit(u: Any, xp: Any) -> list[Any]:
    """The period, amplitude, eccentricity and jitter, from uniform numbers: the challenge's broad prior."""
    return [1.25 * 8000 ** u[0], 1000 ** u[1] - 1, xp.sqrt(-0.08 * xp.log1p(u[2] * math.expm1(-12.5))), 100 ** u[3] - 1]


def planet(data: Path) -> nfe.Posterior:
    likelihood = _orbit_likelihood(data, torch)

    def log_likelihood(p: dict) -> torch.Tensor:
        period, amplitude, e, jitter = _orbit(p["quantiles"].T[..., None], torch)
        return likelihood(period, amplitude, e, *p["angles"].T[..., None], jitter, p["offset"][:, None])

    prior = {
        "quantiles": priors.Uniform(0.0, 1.0).expand([4]),
        "angles": Periodic(priors.Uniform(0.0, TURN).expand([2])),
        "offset": priors.Uniform(-1000.0, 1000.0),
    }
    return nfe.Posterior(log_likelihood, prior)


def planet_cube(data: Path) -> Cube:
    likelihood = _orbit_likelihood(data, np)

    def prior_transform(u: np.ndarray) -> np.ndarray:
        period, amplitude, e, jitter = _orbit(u[[0, 1, 2, 5]], np)
        return np.array([period, amplitude, e, TURN * u[3], TURN * u[4], jitter, 2000 * u[6] - 1000])

    return Cube(lambda x: float(likelihood(*x)), prior_transform, 7, LOG_Z["planet"], (3, 4))


def schools_log_z() -> float:
    """Rubin's (1981) eight schools, with mu ~ N(0, 5) and tau ~ half-Cauchy(5). All but tau is Gaussian."""

    def density(tau: float) -> float:
        return stats.multivariate_normal(cov=25 + np.diag(ERRORS**2 + tau**2)).pdf(EFFECTS) * stats.halfcauchy.pdf(
            tau, scale=5
        )

    return math.log(integrate.quad(density, 0, np.inf, epsabs=0)[0])


def _homes(data: Path) -> tuple[np.ndarray, ...]:
    table = json.loads((data / "radon_mn.json").read_text())
    return (
        np.array(table["county_idx"]) - 1,
        np.array(table["floor_measure"], dtype=float),
        np.array(table["log_radon"]),
    )


def in_pymc(name: str, data: Path) -> nfe.Posterior:
    """The schools are not centred, and the counties are."""
    sys.modules.setdefault("coverage", None)  # Numba would take the script beside this one for that package.
    import pymc as pm

    with pm.Model() as model:
        if name == "schools":
            effects = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
            pm.Normal("y", effects, ERRORS, observed=EFFECTS)
        else:
            county, floor, radon = _homes(data)
            levels = pm.Normal("alpha", pm.Normal("mu", 0, 10), pm.HalfNormal("spread", 1), shape=85)
            pm.Normal("y", levels[county] + pm.Normal("beta", 0, 10) * floor, pm.HalfNormal("noise", 1), observed=radon)
    return nfe.Posterior.from_pymc(model)


def in_numpyro(name: str, data: Path) -> nfe.Posterior:
    from numpyro import distributions as dist
    from numpyro import plate, sample

    def schools() -> None:
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
        with plate("schools", 8):
            sample("y", dist.Normal(mu + tau * sample("z", dist.Normal()), ERRORS), obs=EFFECTS)

    def radon(county: np.ndarray, floor: np.ndarray, measured: np.ndarray) -> None:
        mu, spread = sample("mu", dist.Normal(0, 10)), sample("spread", dist.HalfNormal(1))
        with plate("counties", 85):
            levels = sample("alpha", dist.Normal(mu, spread))
        beta, noise = sample("beta", dist.Normal(0, 10)), sample("noise", dist.HalfNormal(1))
        sample("y", dist.Normal(levels[county] + beta * floor, noise), obs=measured)

    return (
        nfe.Posterior.from_numpyro(schools) if name == "schools" else nfe.Posterior.from_numpyro(radon, *_homes(data))
    )


# What builds each, and its seconds.
TIMED: dict[str, tuple[Callable[[Path], nfe.Posterior], float]] = {
    "galaxies": (galaxies, 30),
    "planet": (planet, 120),
    "schools-pymc": (partial(in_pymc, "schools"), 60),
    "schools-numpyro": (partial(in_numpyro, "schools"), 60),
    "radon-pymc": (partial(in_pymc, "radon"), 60),
    "radon-numpyro": (partial(in_numpyro, "radon"), 60),
}
CUBES = {"galaxies": galaxies_cube, "kilpisjarvi": kilpisjarvi_cube, "planet": planet_cube}
