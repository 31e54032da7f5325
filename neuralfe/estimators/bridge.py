"""Bennett's ratio between independent draws of a model and Markov chains in its state, as running sums."""

import math
from collections.abc import Sequence

import numpy as np

from neuralfe.result import Array, Estimate

RATIOS = 4.0 ** np.arange(-1, 7)
_HEAVY = 4  # The index of 64.


class BridgeSums:
    """With w = π/q, Z = c·E_q[w/(w + c)] / E_π[c/(w + c)] for any c (Meng and Wong, 1996). Both terms are bounded.

    It is Bennett's estimate where c/Z is the ratio of draws to effective chain samples. Neither is known in advance, so
    sums are kept at c = `RATIOS`·e^`log_z`, for a rough `log_z`. Sample i of a batch is in group i % `groups`.
    """

    def __init__(self, log_z: float, groups: int) -> None:
        self.log_z, self.groups = log_z, groups
        self.draws, self.counts = np.zeros((len(RATIOS), groups)), np.zeros(groups)

    def add_draws(self, log_weights: Array) -> None:
        weights = self._weights(log_weights)
        self.draws += np.stack([(weights / (weights + ratio)).sum(0) for ratio in RATIOS])
        self.counts += len(weights)

    def of_chains(self, log_weights: Array) -> Array:
        """Each group's mean of c/(w + c) and of its square, (2, ratios, groups)."""
        terms = RATIOS[:, None, None] / (self._weights(log_weights) + RATIOS[:, None, None])
        return np.stack([terms.mean(1), np.square(terms).mean(1)])

    def _weights(self, log_weights: Array) -> Array:
        return np.exp(np.minimum(log_weights - self.log_z, 300.0)).reshape(-1, self.groups)

    def best_ratio(self, rounds: Sequence[Array], chains: int) -> int:
        """An index of `RATIOS`, for `rounds` of `of_chains` that each held that many `chains`."""
        mean, square = np.mean(rounds, 0)[:, 1]
        spread, of_mean = square.mean() - mean.mean() ** 2, mean.var(ddof=1) / len(mean)
        effective = min(max(spread / max(of_mean, 1e-300), len(mean)), len(rounds) * chains)
        wanted = self.counts.sum() / effective * math.exp(-self.estimate(rounds, 1).delta_f - self.log_z)
        return int(np.abs(np.log(RATIOS / max(wanted, 1e-300))).argmin())

    def estimate(self, rounds: Sequence[Array], index: int) -> Estimate:
        """−ln Z. The chains jump to the draws of their own group, so the error is taken over both sides together."""
        log_z, residuals = self._at(rounds, index)
        return _over_groups(-log_z, residuals)

    def heavy_part(self, rounds: Sequence[Array]) -> float:
        """E_π[w/(w + 64 Z)] less its value for an exact model: mostly the part of Z that lies in very large weights."""
        ratio = RATIOS[_HEAVY] * math.exp(self.log_z - self._at(rounds, _HEAVY)[0])
        return max(ratio / (1 + ratio) - float(np.mean(rounds, 0)[0, _HEAVY].mean()), 0.0)

    def imbalance(self, rounds: Sequence[Array], index: int) -> Estimate:
        """How −ln Z changes with a c that leans more on the draws. If the chains are in equilibrium, it does not."""
        lower = min(index, len(RATIOS) - 3)
        (first, one), (second, other) = self._at(rounds, lower), self._at(rounds, lower + 2)
        return _over_groups(first - second, one - other)

    def _at(self, rounds: Sequence[Array], index: int) -> tuple[float, Array]:
        """ln Z, and each group's part in its error."""
        draws, chains = self.draws[index] / self.counts, np.mean(rounds, 0)[0, index]
        if not (draws.mean() > 0 and chains.mean() > 0):
            return math.nan, draws
        log_z = self.log_z + math.log(RATIOS[index] * draws.mean() / chains.mean())
        return log_z, draws / draws.mean() - chains / chains.mean()


def _over_groups(value: float, residuals: Array) -> Estimate:
    return Estimate(value, math.inf if math.isnan(value) else float(residuals.std(ddof=1)) / math.sqrt(len(residuals)))


def gap(one: Sequence[Array], other: Sequence[Array], index: int) -> Estimate:
    """How −ln Z changes if the `other` chains take the place of the first."""
    means = [np.maximum(np.mean(rounds, 0)[0, index], 1e-300) for rounds in (one, other)]
    variance = sum(float((mean / mean.mean()).var(ddof=1)) / len(mean) for mean in means)
    return Estimate(math.log(means[1].mean() / means[0].mean()), math.sqrt(variance))
