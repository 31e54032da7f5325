"""Thermodynamic integration from one Markov chain at each node: the rules, and a node's mean."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, legendre

from neuralfe.estimators.correlation import correlation
from neuralfe.estimators.stein import predict
from neuralfe.result import Array

_SIGNIFICANT = 3.0  # Standard errors, up to which a coefficient or a difference is taken for noise.


@dataclass(frozen=True)
class Mean:
    value: float
    variance: float
    effective: float = math.inf  # Independent samples.
    freedom: float = math.inf  # Of the variance.


def mean_of(series: Array, variates: Array | None = None) -> Mean:
    """Of a correlated `series`, (n,), less what its control `variates`, (n, k), explain.

    A variate that is sometimes exactly 0 rests on rare events, and its mean would converge too slowly to help.
    """
    if variates is not None and (common := (variates != 0).all(0)).any():
        series = series - predict(series - series.mean(), variates[:, common], np.arange(len(series)) / len(series))
    lag = correlation(series)
    effective = len(series) / lag.cautious
    return Mean(float(series.mean()), float(series.var(ddof=1)) / effective, effective, lag.freedom)


def gauss_rule(count: int, ratio: float) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1] for an integrand whose scatter falls by `ratio`, as 1/(1 + (ratio − 1)λ).

    They are Gauss and Legendre's in ln(1 + (ratio − 1)λ), where that scatter is even.
    """
    points, weights = legendre.leggauss(count)
    span = math.log(ratio) or 1e-9
    exponent = span * (points + 1) / 2
    return np.expm1(exponent) / math.expm1(span), weights / 2 * span * np.exp(exponent) / math.expm1(span)


def gauss_error(terms: Array, variances: Array) -> float:
    """About what a Gauss–Legendre sum of `terms`, weights included, misses of its integral.

    n nodes give the Legendre coefficients up to degree n − 1, and miss the one of degree 2n. That is extrapolated from
    how they fall between n/2 and n. Across a jump, as at a phase boundary, they hardly fall.
    """
    count = len(terms)
    basis = legendre.legvander(legendre.leggauss(count)[0], count - 1) * np.sqrt(2 * np.arange(count) + 1)
    sizes, noise = np.abs(terms @ basis), np.sqrt(variances @ basis**2)
    last = float((sizes - _SIGNIFICANT * noise)[-2:].max(initial=0.0))
    return last * (last / max(sizes[count // 2 - 2 :].max(), 1e-300)) ** 2


def interpolation(nodes: Array, at: Array, degree: int, since: float | None = None) -> Array:
    """(len(at), len(nodes)): what each node's value adds to the least-squares polynomial, or to its integral."""
    middle, half = (nodes.max() + nodes.min()) / 2, np.ptp(nodes) / 2 or 1.0
    coefficients = np.linalg.pinv(chebyshev.chebvander((nodes - middle) / half, degree))
    if since is not None:
        coefficients = chebyshev.chebint(coefficients, lbnd=(since - middle) / half, scl=half)
    return np.asarray(chebyshev.chebval((at - middle) / half, coefficients).T, dtype=np.float64)


def beyond_noise(change: Array, variance: Array) -> Array:
    return np.sqrt(np.maximum(change**2 - _SIGNIFICANT**2 * variance, 0.0))
