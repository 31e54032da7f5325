"""What the work of one direction shows: Jarzynski's estimate and the second-order cumulant. Everything is in kT."""

import math

import numpy as np
from scipy.special import chdtri, stdtrit

from neuralfe.estimators.correlation import correlation, drift, half_width
from neuralfe.estimators.tail import extrapolated_fraction, pareto_k
from neuralfe.result import Array, Estimate


class Direction:
    """The work βW, (paths,), done in one direction, and its statistics. At least one value is finite."""

    def __init__(self, name: str, work: Array) -> None:
        self.name, self.work, self.count = name, work, len(work)
        self.sign = 1 if name == "forward" else -1
        self.finite = work[work < np.inf]
        self.survival = len(self.finite) / self.count
        self.lowest, self.highest = float(self.finite.min()), float(self.finite.max())
        self.rounding = 1e-12 * max(abs(self.lowest), 1.0)
        self.constant = self.highest - self.lowest <= self.rounding
        excess = self.finite - self.lowest
        self.mean, self.variance = self.lowest + float(excess.mean()), float(excess.var())
        scaled = (excess - excess.mean()) / (math.sqrt(self.variance) or 1.0)
        self.skewness = float((scaled * scaled * scaled).mean())
        # A few huge values would hide both a correlation and a drift in the rest.
        self.bulk = np.clip(excess, *np.quantile(excess[:: len(excess) // 100_000 + 1], [0.02, 0.98]))
        self.correlation = correlation(self.bulk)
        self.independent = len(self.finite) / self.correlation.inefficiency
        self.drift = 0.0 if self.constant else drift(self.bulk)

        weights = np.exp(self.lowest - work)
        mean_weight = float(weights.mean())
        self.exponential = self.lowest - math.log(mean_weight)
        self.largest_weight = 1 / mean_weight
        self.weight_sd = float(weights.std()) / mean_weight
        self.weight_correlation = correlation(weights)
        inefficiency = max(self.weight_correlation.inefficiency, self.correlation.inefficiency)
        self.effective = self.count / (1 + self.weight_sd**2) / inefficiency
        self.pareto_k = pareto_k(-excess)

    def estimates(self, opposite: "Direction | None" = None) -> dict[str, Estimate]:
        """Jarzynski's −ln⟨e^−W⟩ and the Gaussian ⟨W⟩ − Var(W)/2, both as the forward ΔF.

        ⟨e^−W⟩ is e^−ΔF times the fraction of the `opposite` direction's paths whose work is finite.
        """
        shift, shift_variance = (math.log(opposite.survival), opposite.survival_variance) if opposite else (0.0, 0.0)
        exponential = gaussian = math.inf
        if (alive := len(self.finite)) > 1:
            exponential = self.weight_sd**2 / self.count * self.weight_correlation.inefficiency
            gaussian = (self.variance / alive + self.variance**2 / (2 * (alive - 1))) * self.correlation.inefficiency
        cumulant = self.mean - self.variance / 2 - math.log(self.survival)
        return {
            f"{method} {self.name}": Estimate(self.sign * (value + shift), math.sqrt(variance + shift_variance))
            for method, value, variance in [
                ("Jarzynski", self.exponential, exponential),
                ("Gaussian", cumulant, gaussian + self.survival_variance),
            ]
        }

    @property
    def survival_variance(self) -> float:
        """The variance of ln(survival)."""
        return 1 / len(self.finite) - 1 / self.count

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of Jarzynski's estimate, as the forward ΔF."""
        if len(self.finite) < 2:
            return -math.inf, math.inf
        half = half_width((self.weight_sd**2 / self.count, self.weight_correlation))
        # Most samples lack their part of the rare heavy weights, so the truth lies more often on that side.
        unseen = extrapolated_fraction(self.largest_weight / self.count, self.count, self.pareto_k)
        ends = self.exponential + half, self.exponential - half - unseen * self.weight_correlation.inefficiency
        low, high = sorted(self.sign * end for end in ends)
        return low, high

    @property
    def cumulant_interval(self) -> tuple[float, float]:
        """The 95% interval of ⟨W⟩ − Var(W)/2 for Gaussian work, as the forward ΔF.

        Student's limits of the mean and the χ² limits of the variance are added in quadrature, each side by itself.
        """
        freedom = self.independent - 1
        if freedom < 1:
            return -math.inf, math.inf
        variance = self.variance * self.independent / freedom
        of_mean = float(stdtrit(freedom, 0.975)) * math.sqrt(variance / self.independent)
        centre = self.mean - variance / 2 - math.log(self.survival)
        low, high = sorted(
            self.sign * (centre + side * math.hypot(of_mean, variance / 2 * (freedom / chdtri(freedom, tail) - 1)))
            for side, tail in [(-1, 0.975), (1, 0.025)]
        )
        return low, high

    @property
    def tail_shape(self) -> float:
        """The Pareto shape of the largest weights, erring high where low work is far commoner than for a Gaussian."""
        # Among near-equal weights the fitted shape is harmless, whatever it is.
        shape = self.pareto_k if self.largest_weight > 4 and self.pareto_k > 0 else 0.0
        if self.skewness < -max(0.5, 3 * math.sqrt(6 / self.independent)):
            # Such a tail is near exponential in W, and Hill's estimate, the mean excess, then has half the noise.
            length = int(min(len(self.finite) / 5, 3 * math.sqrt(len(self.finite))))
            lowest = np.partition(self.finite, length)[: length + 1]
            shape = max(shape, float(lowest[-1] - lowest[:-1].mean()) * (1 + 1 / math.sqrt(length)))
        return shape
