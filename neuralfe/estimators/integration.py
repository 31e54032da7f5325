"""The quadrature of thermodynamic integration, on slopes that independent populations measured."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import softmax

from neuralfe.result import Array


def integration_points(count: int) -> Array:
    """Fejér's points in (0, 1). They crowd at the ends, and of an odd count every second one is again such a set."""
    return (1 - np.cos(np.pi * np.arange(1, count + 1) / (count + 1))) / 2


def integration_weights(points: Array, upto: Array) -> Array:
    """(len(upto), len(points)): what each value adds to the integral, from 0, of the polynomial through all of them."""
    coefficients = np.linalg.inv(chebyshev.chebvander(2 * points - 1, len(points) - 1))
    return np.asarray(
        chebyshev.chebval(2 * upto - 1, chebyshev.chebint(coefficients, lbnd=-1, scl=0.5)).T, dtype=np.float64
    )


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
    integrals = integration_weights(points, upto) @ slopes
    coarse = integration_weights(points[1::2], upto) @ slopes[1::2]
    change, count = coarse - integrals, slopes.shape[1]
    excess = np.maximum(change.mean(1) ** 2 - change.var(1, ddof=1) / count, 0)
    return integrals.mean(1), integrals.std(1, ddof=1) / np.sqrt(count), np.sqrt(excess)
