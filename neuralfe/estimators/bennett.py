"""Bennett's acceptance ratio: ΔF from the work of forward and reverse paths."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit

from neuralfe.result import Array

_LARGEST_WORK = 1e100  # Beyond this a work acts as an infinite one; the cap keeps differences finite.
_FEWEST_SHARED = 2.0
_FAR_ROOT, _CENTRINGS = 1e6, 8  # A root this far from the centre has lost digits. Each new centre regains about 15.


@dataclass(frozen=True)
class Bennett:
    """ΔF and its standard error in kT, and the overlap of the two directions, from 0 (none) to 1 (identical)."""

    delta_f: float
    stderr: float
    overlap: float


def bennett(
    forward: Array,
    reverse: Array,
    forward_groups: NDArray[np.int64] | None = None,
    reverse_groups: NDArray[np.int64] | None = None,
) -> Bennett:
    """Solve Σ_F f(W − ΔF + M) = Σ_R f(W + ΔF − M), with f(x) = 1/(1 + eˣ) and M = ln(n_F/n_R).

    `forward` (n_F,) is βW of forward paths, and `reverse` (n_R,) is βW done on the system in the reverse process. +∞
    is a weight of zero. The variance is Bennett's, the sum over both sides of Var(mean f)/(mean f)². Groups label
    independent chains; where they are given, that side's variance is taken over them. A side with one path or one
    group has an infinite error. NaN or −∞ gives NaN.
    """
    forward, reverse = np.asarray(forward, dtype=np.float64), np.asarray(reverse, dtype=np.float64)
    if not (len(forward) and len(reverse) and forward.min() > -np.inf and reverse.min() > -np.inf):
        return Bennett(math.nan, math.inf, 0.0)
    if np.inf in (forward.min(), reverse.min()):
        return Bennett(float(forward.min()) - float(reverse.min()), math.inf, 0.0)

    # Centring keeps the root's precision where the works are large.
    forward, reverse = (np.clip(work, -_LARGEST_WORK, _LARGEST_WORK) for work in (forward, reverse))
    centre = (_typical(forward) - _typical(reverse)) / 2
    offset = _balance(forward - centre, reverse + centre)
    for _ in range(_CENTRINGS):  # The typical work may be vast, and the few works that set the root small.
        if abs(offset) < _FAR_ROOT:
            break
        centre += offset
        offset = _balance(forward - centre, reverse + centre)
    forward, reverse = forward - centre - offset, reverse + centre + offset

    variance = _relative_variance(forward, forward_groups) + _relative_variance(reverse, reverse_groups)
    shared = sum(float((expit(x) * expit(-x)).sum()) for x in (forward, reverse))
    most_shared = 1 / (1 / len(forward) + 1 / len(reverse))
    if shared < min(_FEWEST_SHARED, most_shared / 2):
        # Bennett's variance cannot exceed 2, however far apart the sides lie. The likelihood's (Shirts et al.) can.
        variance = max(variance, 1 / shared - 1 / most_shared if shared > 0 else math.inf)
    delta_f = centre + offset + math.log(len(forward) / len(reverse))
    return Bennett(delta_f, math.sqrt(variance), min(shared / most_shared, 1.0))


def acceptance(x: Array) -> tuple[Array, float]:
    """f(x) = 1/(1 + eˣ) as `values` and `shift`, with f = values·e^(−shift), so that the largest cannot underflow."""
    shift = max(float(x.min()), 0.0)
    values = np.minimum(x - shift, 700.0)
    np.exp(values, out=values)
    values += math.exp(-shift)
    return np.reciprocal(values, out=values), shift


def _typical(work: Array) -> float:
    alive = work[work < _LARGEST_WORK]
    return float(np.median(alive[:: len(alive) // 1000 + 1])) if len(alive) else _LARGEST_WORK


def _balance(forward: Array, reverse: Array) -> float:
    """The c at which Σ f(forward − c) = Σ f(reverse + c)."""

    def excess(offset: float) -> float:
        (there, there_shift), (back, back_shift) = acceptance(forward - offset), acceptance(reverse + offset)
        return math.log(there.sum() / back.sum()) + (back_shift - there_shift)

    reach = 1 + abs(math.log(len(forward) / len(reverse)))
    while excess(-reach) > 0 or excess(reach) < 0:
        reach *= 8
    return float(brentq(excess, -reach, reach, xtol=1e-14, maxiter=500, disp=False))


def _relative_variance(x: Array, groups: NDArray[np.int64] | None) -> float:
    values, _ = acceptance(x)
    residuals = (values / values.mean() - 1) / len(values)
    if groups is None:
        return float(np.square(residuals).sum()) if len(values) > 1 else math.inf
    totals = np.bincount(np.unique(groups, return_inverse=True)[1], residuals)
    return float(np.square(totals).sum()) * len(totals) / (len(totals) - 1) if len(totals) > 1 else math.inf
