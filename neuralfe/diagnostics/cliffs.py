"""Whether weighted samples end where the state does not, as seen from their forces."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from neuralfe.result import Array

_RAMPS = ((0.25, 0.02), (0.03, 0.003))  # The fractions of the weight beyond the foot and the top of each.
_STIFFER = 7.5  # The 99.5th percentile of a force's size, over its median. In a Gaussian it is 4.2.


@dataclass(frozen=True)
class Cliff:
    axis: int
    sigmas: float  # How sure it is.
    missing: float  # Roughly, the fraction of Z beyond it.


def steepest_cliff(x: Array, gradients: Array, weights: Array) -> Cliff:
    """For independent `x`, (n, dim), with the gradient of βV at each, and `weights` that sum to 1.

    Under e^(−βV), ⟨f′ − f·∂βV⟩ = 0 for a ramp f along one axis. Where samples stop short of a funnel's neck or a
    valley's end, it is instead the density at their edge. Weights cannot show that, since nothing was drawn there.
    """
    stretches, cliffs = (x - weights @ x) * gradients - 1, [Cliff(0, 0.0, 0.0)]
    for axis, sign, (outer, outermost) in itertools.product(range(x.shape[1]), (-1, 1), _RAMPS):
        values = sign * x[:, axis]
        order = np.argsort(-values)
        middle, foot, top = values[order[np.searchsorted(weights[order].cumsum(), [0.5, outer, outermost])]]
        deviations = ndtri(1 - outer), ndtri(1 - outermost)
        spread = float(top - middle) / deviations[1]
        if not 0 < top - foot < 1.3 * spread * (deviations[1] - deviations[0]):  # A long tail is too thin to test.
            continue
        ramp = np.clip((values - foot) / (top - foot), 0, 1)
        terms = ((values > foot) & (values <= top)) / (top - foot) - ramp * sign * gradients[:, axis]
        # Shifting or stretching the other axes gives means of 0 too. Adding as much of them as lessens the noise turns
        # the test along the valley, or down the funnel.
        rows = ramp > 0
        if rows.sum() > 12 * x.shape[1]:
            shifts, scalings = (np.delete(part[rows], axis, 1) for part in (gradients, stretches))
            variates = np.concatenate([shifts, shifts * ramp[rows, None], scalings], 1) * ramp[rows, None]
            terms[rows] -= variates @ np.linalg.lstsq(variates * weights[rows, None], terms[rows] * weights[rows])[0]
        density = float(weights @ terms)
        sigmas = density / max(float(np.linalg.norm(weights * (terms - density))), 1e-300)
        cliffs.append(Cliff(axis, sigmas, density * spread / 2))  # A Gaussian's tail falls off over half its SD.
    return max(cliffs, key=lambda cliff: cliff.sigmas)


def narrows(gradients: Array, weights: Array) -> bool:
    """Whether the state is far stiffer in some places than in most, so that a cliff is to be expected."""
    order = np.argsort(np.abs(gradients), axis=0)
    cumulative, axes = weights[order].cumsum(0), np.arange(gradients.shape[1])
    usual, stiff = (np.abs(gradients)[order[(cumulative < at).sum(0), axes], axes] for at in (0.5, 0.995))
    return bool((stiff > _STIFFER * usual).any())
