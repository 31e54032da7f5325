"""How heavy the upper tail of the weights is, and how much of their mean it may hide."""

import math

import numpy as np
from scipy.special import softmax

from neuralfe.result import Array

LONGEST_TAIL = 3000
# Beyond this shape a mean converges too slowly to use (Vehtari et al., "Pareto smoothed importance sampling").
HEAVY = 0.7
NO_VARIANCE = 0.5  # The shape from which the variance is infinite.
LARGEST_UNSEEN = 0.01  # The fraction of a mean that may be put back, or allowed for, without being sampled.


def pareto_k(log_weights: Array, count: int | None = None) -> float:
    """The shape k̂ of a generalised Pareto distribution fitted to the largest weights, by Zhang and Stephens's (2009)
    method.

    `log_weights` may be just the largest of `count` values. Moments of order 1/k̂ and above are infinite. NaN where
    there are too few distinct values to fit.
    """
    count = len(log_weights) if count is None else count
    length = int(min(count / 5, 3 * math.sqrt(count), LONGEST_TAIL, len(log_weights) - 1))
    if length < 5 or not np.isfinite(log_weights.max()):
        return math.nan
    top = np.sort(np.partition(log_weights, -length - 1)[-length - 1 :])
    excess = np.exp(top[1:] - top[-1]) - np.exp(top[0] - top[-1])
    excess = excess[excess > 1e-300]
    if len(excess) < 5:
        return math.nan
    size = len(excess)
    points = 30 + math.isqrt(size)
    quartile = excess[int(size / 4 + 0.5) - 1]
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = softmax(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    return float((size * shape + 5) / (size + 10))  # Ten pseudo-values at 0.5 steady a short tail.


def extrapolated_fraction(largest_fraction: float, count: int, shape: float) -> float:
    """The fraction of the mean weight that a Pareto tail puts beyond the largest of `count` weights.

    One more weight in `count` lies out there, and exceeds the largest by a factor k/(1 − k) of its own excess.
    """
    if not shape > 0:
        return 0.0
    shape = min(shape, HEAVY)
    return max(largest_fraction - 1 / count, 0.0) * shape / (1 - shape)


def unseen_fraction(largest_forward: float, reverse: Array) -> float:
    """The fraction of the mean weight that lies above the largest forward log-weight, as reverse paths show it.

    Reverse paths follow the forward distribution tilted by w, so the fraction is E_rev[(1 − w_max/w)₊].
    """
    alive = reverse[reverse < np.inf]
    return float(-np.expm1(np.minimum(largest_forward - alive, 0.0)).mean()) if len(alive) else 0.0
