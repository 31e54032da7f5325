"""What the work of both directions shows: Bennett's estimate, and Minh and Adib's profile. Everything is in kT."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit, log_expit, logsumexp

from neuralfe.estimators.bennett import acceptance, bennett
from neuralfe.estimators.correlation import correlation, half_width
from neuralfe.estimators.crooks import Slope, crooks_slope
from neuralfe.estimators.one_way import Direction
from neuralfe.result import Array, Estimate


class BothWays:
    """Bennett's estimate, and how well Crooks's relation holds, with the reverse work as given or `negated`.

    `pairing` is the correlation between value i of one direction and value i of the other, or None for separate runs.
    """

    def __init__(self, forward: Direction, reverse: Direction, pairing: float | None, *, negated: bool = False) -> None:
        self.forward, self.reverse, self.pairing = forward, reverse, pairing
        self._reverse_work = np.where(reverse.work < np.inf, -reverse.work, np.inf) if negated else reverse.work
        self.bennett = bennett(forward.work, self._reverse_work)
        self.shared = self.bennett.overlap / (1 / forward.count + 1 / reverse.count)
        mirrored = -self._reverse_work[self._reverse_work < np.inf]
        low, high = float(mirrored.min()), float(mirrored.max())
        self.meet = max(low, forward.lowest) <= min(high, forward.highest) + forward.rounding
        self.overlaps = self.meet and self.shared > min(1.0, forward.count / 4, reverse.count / 4)
        self.slope = Slope(math.nan, 0.0)
        if not (self.meet and forward.constant and reverse.constant):
            self.slope = crooks_slope(forward.work, self._reverse_work, self.bennett.delta_f)
        # Pairing adds to the noise in the sum of the two means, and in that of the two variances.
        along = (pairing or 0.0) * (-1 if negated else 1)
        self.paired_noise = math.sqrt(1 + max(along, along**2))
        inefficiency = np.average(
            [forward.correlation.cautious, reverse.correlation.cautious], weights=[reverse.count, forward.count]
        )
        self.misfit = self.slope.misfit / math.sqrt(inefficiency) / self.paired_noise

    def errors(self) -> tuple[Estimate, float, float, float]:
        """The estimate, half its 95% interval, the inefficiency of successive paths, and the larger weight SD.

        To first order the error of ΔF is that of mean(f_R)/⟨f_R⟩ − mean(f_F)/⟨f_F⟩, with Bennett's weights f. The two
        means are independent, or else the cycles are.
        """
        offset = self.bennett.delta_f - math.log(self.forward.count / self.reverse.count)
        there, back = (
            weights / weights.mean()
            for weights, _ in map(acceptance, (self.forward.work - offset, self._reverse_work + offset))
        )
        separate = float(there.var() / len(there) + back.var() / len(back))
        series = [there, back] if self.pairing is None else [back - there]
        parts = [(float(one.var()) / len(one), correlation(one)) for one in series]
        plain = sum(variance for variance, _ in parts)
        inefficiency = sum(variance * one.inefficiency for variance, one in parts) / plain if plain else 1.0
        stderr = self.bennett.stderr * math.sqrt(inefficiency)
        if separate and math.isclose(self.bennett.stderr**2, separate, rel_tol=1e-6):  # Else the overlap limits it.
            stderr *= math.sqrt(plain / separate)
        if self.pairing is not None:
            # The cautious inefficiency errs high by chance. Allowing for all of it would cover over 96%.
            parts = [(part, replace(one, cautious=(one.cautious + one.inefficiency) / 2)) for part, one in parts]
        half = max(half_width(*parts), 1.96 * stderr)
        return Estimate(self.bennett.delta_f, stderr), half, inefficiency, float(max(there.std(), back.std()))


def rank_correlation(one: Array, other: Array) -> float:
    """Spearman's correlation of two series, (n,). It is 0 where either is constant."""
    ranks = []
    for series in one, other:
        _, places, counts = np.unique(series, return_inverse=True, return_counts=True)
        ranks.append((counts.cumsum() - counts / 2)[places] - len(series) / 2)
    scale = math.sqrt(float(ranks[0] @ ranks[0]) * float(ranks[1] @ ranks[1]))
    return float(ranks[0] @ ranks[1]) / scale if scale else 0.0


def minh_adib(forward: Array, reverse: Array, delta_f: float, *, paired: bool) -> tuple[Array, Array, Array]:
    """F(t) − F(0), its standard error and the effective number of paths, each (points,).

    `forward` and `reverse`, (points, paths), are the work so far in each direction's own time, at points that mirror
    each other, and `delta_f` is Bennett's estimate. A reverse path read backwards is a forward one, and over all paths

        e^(−F(t)) = Σ e^(−W(t)) / (n_F + n_R e^(ΔF − W(T)))      (Minh and Adib, Phys. Rev. Lett. 100, 180602).

    The error is by the delta method, and includes that of ΔF.
    """
    count = forward.shape[1]
    work = np.hstack([forward, reverse[::-1] - reverse[-1]])
    odds = work[-1] - delta_f + math.log(count / reverse.shape[1])  # That a path is a forward one.
    terms = log_expit(odds) - work
    totals = logsumexp(terms, axis=1)
    weights = np.exp(terms - totals[:, None])
    sensitivity = weights @ expit(-odds)
    influence = np.outer(sensitivity, weights[0]) / max(sensitivity[0], 1e-100) - weights
    there, back = (part - part.mean(1, keepdims=True) for part in np.hsplit(influence, [count]))
    # A heavy path pulls the estimate towards itself, and so hides part of its own miss.
    leverage = np.hsplit(1 - np.minimum(weights, 0.9), [count])
    there, back = there / leverage[0], back / leverage[1]
    variance = np.square(there + back).sum(1) if paired else np.square(there).sum(1) + np.square(back).sum(1)
    return totals[0] - totals, np.sqrt(variance), 1 / np.square(weights).sum(1)
