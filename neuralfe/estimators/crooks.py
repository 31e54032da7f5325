"""A test of Crooks's relation, ln p_F(W)/p_R(−W) = W − ΔF, that needs no histogram."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from neuralfe.result import Array

_CERTAIN = 40.0  # A path this far on its own side of ΔF adds nothing to the likelihood.
_MANY = 2000  # With this many paths in the overlap, the likelihood is a parabola near its peak.


@dataclass(frozen=True)
class Slope:
    """The slope of ln p_F/p_R against βW, which should be 1, and its distance from 1 in standard errors."""

    value: float
    misfit: float


def crooks_slope(forward: Array, reverse: Array, delta_f: float) -> Slope:
    """Logistic regression of a path's direction on its work, with a likelihood-ratio test of the slope.

    `forward` and `reverse` are βW as for `bennett`, and `delta_f` is its estimate. Paths count as independent.
    """
    offset = delta_f - math.log(len(forward) / len(reverse))
    sides = [side[side < _CERTAIN] for side in (forward - offset, reverse + offset)]
    sign = np.repeat([1.0, -1.0], [len(side) for side in sides])
    margin = np.maximum(np.concatenate(sides), -_CERTAIN)  # The log-odds of each path's true direction.
    work = margin * sign
    spread = float(work.std()) if all(map(len, sides)) else 0.0
    if spread == 0:
        return Slope(math.nan, 0.0)
    feature = (work - work.mean()) / spread
    del sides, work

    def loss(margins: Array) -> float:
        return float(np.logaddexp(0, -margins).sum())

    slope, gain = 1.0, 0.0
    for _ in range(30):
        wrong = expit(-margin)
        curvature = wrong * (1 - wrong)
        shared = float(curvature.sum())
        centred = feature - (curvature * feature).sum() / max(shared, 1e-300)
        information, score = float((curvature * centred**2).sum()), float((wrong * sign * centred).sum())
        if information < 1e-100:
            break
        tilt = score / information
        if shared > _MANY and score * tilt < 10:
            return Slope(slope + tilt / spread, math.sqrt(2 * gain + score * tilt))
        step = sign * (tilt * centred + (wrong * sign).sum() / shared)
        length, before = min(1.0, _CERTAIN / max(float(np.abs(step).max()), 1.0)), loss(margin)
        while (fall := before - loss(margin + length * step)) < 0 and length > 1e-6:
            length /= 2
        margin = margin + length * step
        slope, gain = slope + length * tilt / spread, gain + max(fall, 0.0)
        if fall < 1e-3:
            break
    return Slope(slope, math.sqrt(2 * gain))
