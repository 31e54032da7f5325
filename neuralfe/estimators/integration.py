"""The quadrature of thermodynamic integration, on slopes that independent populations measured."""

import numpy as np
from scipy.special import softmax

from neuralfe.estimators.quadrature import interpolation
from neuralfe.result import Array


def integration_points(count: int) -> Array:
    """Fejér's points in (0, 1). They crowd at the ends, and of an odd count every second one is again such a set."""
    return (1 - np.cos(np.pi * np.arange(1, count + 1) / (count + 1))) / 2


def population_values(means: Array, log_z: Array) -> Array:
    """Values, (points, populations), whose plain mean is the average of `means` weighted by each population's Z.

    Those weights remove the bias of small populations. The values' scatter gives the error, by the delta method.
    """
    weights = softmax(log_z, axis=1)
    average = (weights * means).sum(1, keepdims=True)
    return average + means.shape[1] * weights * (means - average)


def integrate(slopes: Array, upto: Array) -> tuple[Array, Array, Array]:
    """The integrals up to each of `upto`, their standard errors, and their change with half of the points.

    `slopes` is (points, populations), at `integration_points`. What noise would add to the change is taken out.
    """
    points = integration_points(len(slopes))
    integrals = interpolation(points, upto, len(points) - 1, since=0.0) @ slopes
    coarse = interpolation(points[1::2], upto, len(points) // 2 - 1, since=0.0) @ slopes[1::2]
    change, count = coarse - integrals, slopes.shape[1]
    excess = np.maximum(change.mean(1) ** 2 - change.var(1, ddof=1) / count, 0)
    return integrals.mean(1), integrals.std(1, ddof=1) / np.sqrt(count), np.sqrt(excess)
