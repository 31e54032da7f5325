"""ΔF along a linear path, U_λ = U₀ + λ·gap, from Markov chains in windows of λ."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit

from neuralfe.estimators.bennett import bennett
from neuralfe.estimators.correlation import correlation
from neuralfe.estimators.stein import predict
from neuralfe.result import Array, Estimate


@dataclass(frozen=True)
class Windows:
    """In kT. `scatter` is χ² per degree of freedom between the chains of one window, about 1 if they mix."""

    estimate: Estimate
    freedom: float  # Of the standard error.
    overlap: float  # The least between neighbours.
    effective: float  # The fewest independent samples in a window.
    scatter: float


def through_windows(lams: Array, series: list[Array]) -> Windows:
    """The sum of Bennett's ratios between neighbours in `lams`.

    `series` holds the same number of chains for each window, in order. Each is (samples, 1 + k): the gap, then k
    control variates, whose means are 0. A window's samples enter two ratios, so the error is that of the mean of each
    sample's influence on both, less what the variates explain of it.
    """
    each = len(series) // len(lams)
    groups = [series[k : k + each] for k in range(0, len(series), each)]
    pooled = [np.concatenate(chains) for chains in groups]
    influence = [np.zeros(len(values)) for values in pooled]
    total, overlap = 0.0, 1.0
    for k, (low, high) in enumerate(pairwise(lams)):
        forward, reverse = (high - low) * pooled[k][:, 0], (low - high) * pooled[k + 1][:, 0]
        ratio = bennett(forward, reverse)
        if not (math.isfinite(ratio.delta_f) and ratio.overlap > 0):
            return Windows(Estimate(math.nan, math.inf), 1.0, 0.0, 0.0, math.nan)
        total, overlap = total + ratio.delta_f, min(overlap, ratio.overlap)
        offset = ratio.delta_f - math.log(len(forward) / len(reverse))
        there, back = expit(offset - forward), expit(-offset - reverse)
        influence[k] -= there / there.mean() - 1
        influence[k + 1] += back / back.mean() - 1

    if series[0].shape[1] > 1:
        for values, part in zip(influence, _explained(lams, series, pooled, influence), strict=True):
            total -= part.mean()
            values -= part - part.mean()

    variance, doubt, effective, squares = 0.0, 0.0, math.inf, []
    for values, chains in zip(influence, groups, strict=True):
        parts = _split(values, chains)
        lags = [correlation(part) for part in parts]
        # About the window's mean, so that a chain that stands apart, or stands still, raises the error.
        own = np.array([np.square(part).sum() * lag.cautious for part, lag in zip(parts, lags, strict=True)])
        variance += own.sum() / len(values) ** 2
        doubt += sum((part / len(values) ** 2) ** 2 / lag.freedom for part, lag in zip(own, lags, strict=True))
        effective = min(effective, sum(len(part) / lag.cautious for part, lag in zip(parts, lags, strict=True)))
        squares.append(sum(part.sum() ** 2 for part in parts) / max(own.mean(), 1e-300) / max(each - 1, 1))
    freedom = variance**2 / doubt if doubt > 0 else math.inf
    return Windows(Estimate(float(total), math.sqrt(variance)), freedom, overlap, effective, float(np.mean(squares)))


def _explained(lams: Array, series: list[Array], pooled: list[Array], influence: list[Array]) -> list[Array]:
    """One regression serves all windows, with coefficients linear in λ. A window weighs as much as it is wide."""
    widths = np.convolve(np.diff(lams), [0.5, 0.5])
    design = [
        width * np.concatenate([values[:, 1:], (lam - lams.mean()) * values[:, 1:]], 1)
        for lam, width, values in zip(lams, widths, pooled, strict=True)
    ]
    times = np.concatenate([np.arange(len(chain)) / len(chain) for chain in series])
    return _split(predict(np.concatenate(influence), np.concatenate(design), times), pooled)


def _split(values: Array, like: list[Array]) -> list[Array]:
    return np.split(values, np.cumsum([len(part) for part in like])[:-1])
