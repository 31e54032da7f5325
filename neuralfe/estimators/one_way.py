"""What the work of one direction shows: Jarzynski's estimate, the Gaussian one, and whether to trust them.

Everything is in kT.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neuralfe.estimators.correlation import correlation, drift, half_width, is_sorted
from neuralfe.estimators.tail import HEAVY, extrapolated_fraction, pareto_k
from neuralfe.result import Array, Estimate

FEWEST_PATHS = 20  # Independent paths a direction, below which an error bar is itself too uncertain.
_FEWEST_EFFECTIVE = 75
_DRIFTING = 4.5


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """An estimate in kT. Any of `faults` makes it unreliable; `notes` do not."""

    delta_f: float
    stderr: float
    interval: tuple[float, float]
    weight_sd: float
    faults: list[str]
    notes: list[str]
    checks: dict[str, Estimate]
    diagnostics: dict[str, Any] = field(default_factory=dict)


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

    def diagnostics(self) -> dict[str, Any]:
        values = {
            "paths": self.count,
            "infinite": self.count - len(self.finite),
            "ess": self.effective,
            "pareto_k": self.pareto_k,
            "inefficiency": self.correlation.inefficiency,
            "drift": self.drift,
        }
        return {f"{self.name}_{key}": value for key, value in values.items()}

    def faults(self) -> list[str]:
        """What spoils any estimate from these paths."""
        faults = []
        if self.independent < FEWEST_PATHS:
            alive, inefficiency = len(self.finite), self.correlation.inefficiency
            seen = f"The {self.name} work has only {alive:,} finite value{'s' * (alive > 1)}"
            if inefficiency > 1:
                seen = (
                    f"The {self.count:,} {self.name} values are so correlated that they count as {self.independent:.0f}"
                )
            faults.append(
                f"{seen}. That is too few to judge the error by. Start each path from its own equilibrium sample, "
                f"and {advice(2.5 * FEWEST_PATHS * inefficiency / self.survival)}."
            )
        if abs(self.drift) > _DRIFTING:
            faults.append(
                f"The {self.name} work drifts: the means of its first and second half are {abs(self.drift):.1f} "
                "standard errors apart. The starts were not in equilibrium, or different runs were joined, so ΔF is "
                f"biased. Equilibrate for longer, drop the early paths, and {advice(self.count)} from there."
            )
        return faults

    def notes(self) -> list[str]:
        notes = []
        if self.survival < 1:
            notes.append(
                f"{self.count - len(self.finite):,} of {self.count:,} {self.name} values are +∞, and count as paths "
                "of weight zero. That is right if they met a hard wall. If they are crashed runs, ΔF is biased: "
                "run those again."
            )
        if self.constant and len(self.finite) > 1:
            notes.append(
                f"Every finite {self.name} value is the same, so their spread adds no error. That is right only for "
                "a reversible switch or a constant shift of the energy. Check that the values have all their digits."
            )
        elif is_sorted(self.finite):
            notes.append(
                f"The {self.name} values are sorted, which hides any correlation, so the error takes them as "
                "independent. Give them in the order of sampling, one total work for each path."
            )
        if self.correlation.inefficiency > 1.2 and self.independent >= FEWEST_PATHS:
            notes.append(
                f"Successive {self.name} values are correlated: {self.count:,} count as about {self.independent:,.0f}. "
                f"The error allows for it. Starts {self.correlation.inefficiency:.2g} times as far apart would give "
                "the same error from that many paths."
            )
        return notes


def advice(paths: float) -> str:
    """A guess at the paths needed, rounded up to one digit."""
    if not paths < 1e9:
        return "do not count on more paths alone (over 1e9 would be needed)"
    power = 10 ** math.floor(math.log10(paths))
    return f"run about {math.ceil(paths / power) * power:,} paths"


def holding(interval: tuple[float, float], *values: float) -> tuple[float, float]:
    return min(*interval, *values), max(*interval, *values)


def error_to_span(delta_f: float, interval: tuple[float, float]) -> float:
    """The standard error whose 95% interval would hold `interval`."""
    return max(delta_f - interval[0], interval[1] - delta_f) / 1.96


def one_way(side: Direction) -> Verdict:
    """Jarzynski's estimate from one direction alone."""
    checks = side.estimates()
    estimate, gaussian = checks.values()
    delta_f, stderr = estimate.delta_f, estimate.stderr
    half = half_width((side.weight_sd**2 / side.count, side.weight_correlation)) if stderr < math.inf else math.inf
    # Most samples lack their fraction of the rare heavy weights, so the truth lies more often on that side.
    unseen = extrapolated_fraction(side.largest_weight / side.count, side.count, side.pareto_k)
    far = delta_f - side.sign * (half + unseen * side.weight_correlation.inefficiency)
    interval = holding((delta_f - half, delta_f + half), far)
    faults = side.faults() + _tail_faults(side)
    if faults:
        interval = holding(interval, gaussian.delta_f - 2 * gaussian.stderr, gaussian.delta_f + 2 * gaussian.stderr)
    if side.count / (1 + side.weight_sd**2) < min(5, side.count / 2):  # The weights' own spread then says nothing.
        stderr = error_to_span(delta_f, interval)
    return Verdict(
        delta_f=delta_f,
        stderr=stderr,
        interval=interval,
        weight_sd=side.weight_sd,
        faults=faults,
        notes=side.notes(),
        checks=checks,
        diagnostics={**side.diagnostics(), "dissipation_kT": side.mean - side.exponential},
    )


def _tail_shape(side: Direction) -> float:
    """The Pareto shape of the largest weights, erring high where low work is far commoner than for a Gaussian."""
    # Among near-equal weights the fitted shape is harmless, whatever it is.
    shape = side.pareto_k if side.largest_weight > 4 and side.pareto_k > 0 else 0.0
    if side.skewness < -max(0.5, 3 * math.sqrt(6 / side.independent)):
        # Such a tail is near exponential in W, and Hill's estimate, the mean excess, then has half the noise.
        length = int(min(len(side.finite) / 5, 3 * math.sqrt(len(side.finite))))
        lowest = np.partition(side.finite, length)[: length + 1]
        shape = max(shape, float(lowest[-1] - lowest[:-1].mean()) * (1 + 1 / math.sqrt(length)))
    return shape


def _tail_faults(side: Direction) -> list[str]:
    shape = _tail_shape(side)
    # The more uneven the weights and the heavier their tail, the later their mean becomes normal.
    least = _FEWEST_EFFECTIVE * min(side.weight_sd**2, 1.0) * 10 ** (max(min(shape, HEAVY) - 0.4, 0.0) / 0.2)
    if shape > HEAVY:
        seen = f"The weights e^(−βW) have a heavy tail (Pareto shape {shape:.2f}, above {HEAVY})"
    elif side.effective < least:
        seen = (
            f"The weights e^(−βW) of {side.count:,} paths count as only {side.effective:.1f} equal ones, "
            f"where a tail like theirs needs {least:.0f}"
        )
    else:
        return []
    # For Gaussian work of the same lower spread, one path in e^(σ²) counts.
    low, middle = np.quantile(side.finite, [0.16, 0.5])
    cost = max(side.count / side.effective, math.exp(min((middle - low) ** 2, 700)))
    needed = max(2 * max(least, _FEWEST_EFFECTIVE) * cost, side.count * (10 if shape > HEAVY else 2))
    return [
        f"{seen}. Rare paths of low work rule the average and have probably not been seen, so ΔF is likely too "
        f"{'high' if side.sign > 0 else 'low'}, by more than its error. Add paths in the other direction or switch "
        f"more slowly; as it is, {advice(needed)}."
    ]
