"""From the weights of forward and reverse paths to a verdict. Everything here is in kT, until it is put in words."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from neuralfe.estimators.bennett import bennett
from neuralfe.estimators.populations import SIGMAS, separation
from neuralfe.estimators.tail import HEAVY, unseen_fraction
from neuralfe.estimators.weights import WeightSums
from neuralfe.result import Estimate, with_error

FEWEST_EFFECTIVE = 50
LARGEST_UNSEEN = 0.01
LARGEST_ERROR = 0.25  # Beyond this the delta method, and with it the interval, no longer holds.


@dataclass
class Verdict:
    """An estimate, and the audits that it has been through so far."""

    estimate: Estimate
    beta: float
    freedom: float = math.inf  # Degrees of freedom of the standard error.
    reliable: bool = True
    warnings: list[str] = field(default_factory=list)
    checks: dict[str, Estimate] = field(default_factory=dict)
    diagnostics: dict[str, object] = field(default_factory=dict)
    dissent: list[Estimate] = field(default_factory=list)

    def fail(self, warning: str) -> None:
        self.reliable = False
        self.warnings.append(warning)

    def allow_for(self, error: float) -> None:
        self.estimate = Estimate(self.estimate.delta_f, math.hypot(self.estimate.stderr, error))

    def compare(self, name: str, other: Estimate, meaning: str | None) -> None:
        """Records another estimate. With a `meaning`, disagreement fails the audit and widens the interval."""
        self.checks[name] = other
        distance = separation(self.estimate, other)
        if meaning is not None and not distance <= SIGMAS:
            self.dissent.append(other)
            self.fail(
                f"The estimate is ΔF = {self.in_units(self.estimate)}, but {name} gives {self.in_units(other)}, "
                f"{distance:.0f} standard errors apart. {meaning}"
            )

    def in_units(self, estimate: Estimate) -> str:
        return with_error(estimate.delta_f / self.beta, estimate.stderr / self.beta)

    @property
    def interval(self) -> tuple[float, float]:
        """95%. An unreliable estimate's also holds the other estimates that disagree with it."""
        reach = float(stdtrit(min(self.freedom, 1e6), 0.975))
        others = [] if self.reliable else [*self.dissent, *filter(self._is_sharper, self.checks.values())]
        held = [part for part in (self.estimate, *others) if math.isfinite(part.delta_f)]
        if not math.isfinite(self.estimate.delta_f):
            return -math.inf, math.inf
        return min(e.delta_f - reach * e.stderr for e in held), max(e.delta_f + reach * e.stderr for e in held)

    def _is_sharper(self, other: Estimate) -> bool:
        return other.stderr < self.estimate.stderr


def mean_weight(own: WeightSums, opposite: WeightSums | None) -> Estimate:
    """−ln(mean w / fraction of the opposite paths that survive), with the error that the tail may hide.

    A small fraction of the mean that lies beyond the largest weight is measured by the opposite paths and put back.
    """
    fraction, fraction_error = (1.0, 0.0) if opposite is None else opposite.survival
    if fraction == 0 or not np.isfinite(own.log_mean[-1]):
        return Estimate(math.nan, math.inf)
    unseen = unseen_error = 0.0 if opposite is None else unseen_fraction(own.largest[-1], -opposite.kept)
    if opposite is not None and 0 < unseen <= LARGEST_UNSEEN:
        fraction *= 1 - unseen
        # It rests on the other state's samples, which are not exact, so a quarter of it stays in doubt.
        unseen_error = min(unseen, math.hypot(math.sqrt(unseen / len(opposite.kept)), unseen / 4))
    error = math.hypot(own.stderr[-1], fraction_error, max(own.tail_error[-1], unseen_error))
    return Estimate(float(math.log(fraction) - own.log_mean[-1]), error)


def audit(forward: WeightSums, reverse: WeightSums | None, beta: float, step_error: float = 0.0) -> Verdict:
    """The forward estimate, checked against its own tail and against reverse paths."""
    freedom = math.inf if forward.independent else max((forward.counts > 0).sum() - 1, 1)
    verdict = Verdict(mean_weight(forward, reverse), beta, freedom)
    shape, heaviest = forward.pareto_k, float(forward.largest_fraction[-1])
    verdict.diagnostics |= {"ess": forward.ess, "pareto_k": shape, "largest_weight_share": heaviest}
    verdict.diagnostics["survival"] = forward.survival[0]
    more = f"Use {_paths_needed(forward)} paths or more, switch more slowly, or give free_energy() more time."
    if not math.isfinite(verdict.estimate.delta_f):
        verdict.fail("No path survived in one direction, so there is no estimate. Use anneal(), or more steps.")
        return verdict
    if forward.ess < FEWEST_EFFECTIVE or verdict.estimate.stderr > LARGEST_ERROR:
        verdict.fail(
            f"The weights amount to {forward.ess:.0f} effective paths of {forward.count:,}. Rare paths rule the "
            f"average, so ΔF is probably too high and its error too small. {more}"
        )
    elif shape > HEAVY and heaviest > 0.02:
        verdict.fail(
            f"The weights have a heavy tail (Pareto k̂ = {shape:.2f}, and one path holds {heaviest:.0%} of the sum). "
            f"Paths that matter have not been seen yet, so ΔF is probably too high. {more}"
        )
    verdict.allow_for(step_error)
    if reverse is not None:
        _audit_against_reverse(verdict, forward, reverse)
    return verdict


def _audit_against_reverse(verdict: Verdict, forward: WeightSums, reverse: WeightSums) -> None:
    missed = (
        "The paths miss part of one of the two states, so the estimate is biased. Train for longer, switch more "
        "slowly, or use anneal()."
    )
    labels = [None if sums.independent else sums.kept_groups for sums in (forward, reverse)]
    both = bennett(-forward.kept, -reverse.kept, *labels)
    unseen = unseen_fraction(forward.largest[-1], -reverse.kept)
    beyond = int((-reverse.kept[reverse.kept > -np.inf] > forward.largest[-1]).sum())
    alive = [sums.kept[sums.kept > -np.inf] for sums in (forward, reverse)]
    verdict.diagnostics |= {
        "overlap": both.overlap,
        "unseen_share": unseen,
        "reverse_paths": reverse.count,
        "reverse_weight_sd": float(reverse.weight_sd[-1]),
        "reverse_survival": reverse.survival[0],
        "dissipation": (-alive[0].mean() - verdict.estimate.delta_f) / verdict.beta if len(alive[0]) else math.nan,
    }
    verdict.compare("Bennett's ratio", Estimate(both.delta_f, both.stderr), missed)
    backwards = mean_weight(reverse, forward)
    # Reverse weights may be heavy-tailed while the forward ones are fine; they count only where they are tame
    # themselves.
    tame = reverse.ess > 4 * FEWEST_EFFECTIVE and not reverse.pareto_k > 0.5
    binding = missed if tame and verdict.reliable else None
    verdict.compare("the reverse direction", Estimate(-backwards.delta_f, backwards.stderr), binding)
    noise = math.hypot(forward.stderr[-1], forward.tail_error[-1])
    if verdict.reliable and beyond >= 5 and unseen > max(3 * noise, LARGEST_UNSEEN):
        verdict.fail(
            f"Reverse paths show that {unseen:.2%} of the average lies in weights larger than any forward path had. "
            f"{missed}"
        )


def audit_drift(verdict: Verdict, running: list[tuple[float, float, float]]) -> None:
    """Compares the first half of a run with the whole; `running` holds paths, ΔF and its error so far."""
    if len(running) < 4:
        return
    (count, delta_f, stderr), half = running[-1], min(running[:-1], key=lambda row: abs(2 * row[0] - running[-1][0]))
    scale = max(stderr * math.sqrt(count / half[0] - 1), math.sqrt(max(half[2] ** 2 - stderr**2, 0)))
    drift = abs(half[1] - delta_f) / max(scale, verdict.estimate.stderr, 1e-12)
    verdict.diagnostics["drift"] = drift
    if drift > 5:
        verdict.fail(
            f"The running estimate moved by {drift:.0f} standard errors in the second half of the run. The starts are "
            "not in equilibrium yet, or rare paths are still arriving. Use several times as many paths."
        )


def _paths_needed(sums: WeightSums) -> str:
    """A guess: enough for 1000 effective paths, were the log-weights Gaussian."""
    alive = sums.kept[sums.kept > -np.inf]
    upper = 2 * np.square(np.maximum(alive - np.median(alive), 0)).mean() if len(alive) else 0.0
    needed = max(1000 * math.exp(min(upper, 60)), 1000 * sums.count / max(sums.ess, 1), 10 * sums.count)
    return f"1e{math.ceil(math.log10(needed))}"
