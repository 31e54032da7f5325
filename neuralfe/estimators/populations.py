"""Free energies, in kT, from independent populations that each estimate the same partition functions."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from neuralfe.result import Array, Estimate

SIGMAS = 4.0  # Two estimates this many standard errors apart disagree.


def separation(one: Estimate, other: Estimate, rounding: float = 0.0) -> float:
    """Their distance in standard errors."""
    error = math.hypot(one.stderr, other.stderr, rounding)
    return 0.0 if error == math.inf else abs(one.delta_f - other.delta_f) / max(error, 1e-12)


def agree(one: Estimate, other: Estimate, rounding: float = 0.0) -> bool:
    return separation(one, other, rounding) <= SIGMAS


@dataclass(frozen=True)
class PopulationEstimate:
    """`log_z`, (points, populations), holds ln Z at `fractions` of the way, up to a constant that all entries share."""

    fractions: Array
    log_z: Array
    doubt: float = 0.0  # An error at the end that all populations share.
    loss: float = 0.0  # Where a leg was run both ways: by how much the other way gives a higher ΔF at the end.

    @classmethod
    def along(cls, fractions: Array, log_ratios: Array) -> "PopulationEstimate":
        """From ln(Z/Z_first) at every point but the first."""
        return cls(fractions, np.concatenate([np.zeros_like(log_ratios[:1]), log_ratios]))

    def _relative(self) -> tuple[Array, Array]:
        log_mean = logsumexp(self.log_z, axis=1) - math.log(self.log_z.shape[1])
        return log_mean, np.exp(self.log_z - log_mean[:, None])

    @property
    def delta_f(self) -> Array:
        log_mean, _ = self._relative()
        return log_mean[0] - log_mean

    @property
    def stderr(self) -> Array:
        """By the delta method, with a term that takes over where a few populations rule the mean.

        For log-normal estimates of scatter s, the mean of G has relative variance (e^{s²} − 1)/G, which their sample
        variance cannot show.
        """
        _, relative = self._relative()
        count = relative.shape[1]
        variance = (relative - relative[0]).var(1, ddof=1) / count
        logs = np.maximum(self.log_z, self.log_z.max(1, keepdims=True) - 1e3)
        scatter = np.minimum(logs.var(1, ddof=1) + logs[0].var(ddof=1), (logs - logs[0]).var(1, ddof=1))
        hidden = np.minimum(np.expm1(np.minimum(scatter, 50)) - scatter, scatter**2 * count / 16) / count
        return np.sqrt(variance + hidden + self.doubt**2 * self.fractions)

    def at(self, index: int) -> Estimate:
        return Estimate(float(self.delta_f[index]), float(self.stderr[index]))

    @property
    def end(self) -> Estimate:
        return self.at(-1)

    @property
    def weight_sd(self) -> float:
        """Of the populations' own estimates at the end, over their mean."""
        return float(self._relative()[1][-1].std(ddof=1))
