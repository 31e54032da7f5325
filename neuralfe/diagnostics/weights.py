"""The estimate that weighted paths give, and the checks of their weights."""

import math

import numpy as np

from neuralfe.diagnostics.evidence import Evidence
from neuralfe.diagnostics.verdict import LARGEST_ERROR, LARGEST_UNSEEN, Verdict
from neuralfe.estimators.bennett import bennett
from neuralfe.estimators.tail import HEAVY, unseen_fraction
from neuralfe.estimators.weights import WeightSums
from neuralfe.result import Estimate

FEWEST_EFFECTIVE = 50
_WIDEST_FRONTIER = 0.05
_FEWEST_UPDATES = 120  # In which a model gets some way into a neck.
_MISSED = (
    "The paths miss part of one of the two states, so the estimate is biased. Train for longer, switch more slowly, or "
    "use anneal()."
)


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


def unaudited(forward: WeightSums, reverse: WeightSums | None, beta: float, step_error: float = 0.0) -> Verdict:
    freedom = math.inf if forward.independent else max((forward.counts > 0).sum() - 1, 1)
    verdict = Verdict(mean_weight(forward, reverse), beta, freedom)
    verdict.allow_for(step_error)
    return verdict


def effective_paths(verdict: Verdict, evidence: Evidence) -> str | None:
    if (forward := evidence.forward) is None:
        return None
    shape, heaviest = forward.pareto_k, float(forward.largest_fraction[-1])
    verdict.diagnostics |= {"ess": forward.ess, "pareto_k": shape, "largest_weight_share": heaviest}
    verdict.diagnostics["survival"] = forward.survival[0]
    more = f"Use {_paths_needed(forward)} paths or more, switch more slowly, or give free_energy() more time."
    if not math.isfinite(verdict.estimate.delta_f):
        return "No path survived in one direction, so there is no estimate. Use anneal(), or more steps."
    if forward.ess < FEWEST_EFFECTIVE or mean_weight(forward, evidence.reverse).stderr > LARGEST_ERROR:
        return (
            f"The weights amount to {forward.ess:.0f} effective paths of {forward.count:,}. Rare paths rule the "
            f"average, so ΔF is probably too high and its error too small. {more}"
        )
    if shape > HEAVY and heaviest > 0.02:
        return (
            f"The weights have a heavy tail (Pareto k̂ = {shape:.2f}, and one path holds {heaviest:.0%} of the sum). "
            f"Paths that matter have not been seen yet, so ΔF is probably too high. {more}"
        )
    return None


def reverse_paths(verdict: Verdict, evidence: Evidence) -> str | None:
    """Bennett's ratio, the reverse estimate, and the part of the mean that only reverse paths reach."""
    forward, reverse = evidence.forward, evidence.reverse
    if forward is None or reverse is None or not math.isfinite(verdict.estimate.delta_f):
        return None
    labels = [None if sums.independent else sums.kept_groups for sums in (forward, reverse)]
    both = bennett(-forward.kept, -reverse.kept, *labels)
    unseen = unseen_fraction(forward.largest[-1], -reverse.kept)
    beyond = int((-reverse.kept[reverse.kept > -np.inf] > forward.largest[-1]).sum())
    alive = forward.kept[forward.kept > -np.inf]
    verdict.diagnostics |= {
        "overlap": both.overlap,
        "unseen_share": unseen,
        "reverse_paths": reverse.count,
        "reverse_weight_sd": float(reverse.weight_sd[-1]),
        "reverse_survival": reverse.survival[0],
        "dissipation": (-alive.mean() - verdict.estimate.delta_f) / verdict.beta if len(alive) else math.nan,
    }
    # Paths from an exact start owe nothing to chains, and can only miss upwards. A slightly higher ratio is the chains'
    # lag.
    lagging = evidence.exact_start and 0 < both.delta_f - verdict.estimate.delta_f < LARGEST_UNSEEN
    verdict.compare("Bennett's ratio", Estimate(both.delta_f, both.stderr), None if lagging else _MISSED)
    backwards = mean_weight(reverse, forward)
    # Reverse weights may have a heavy tail while the forward ones are fine; they count only where they have none.
    light = reverse.ess > 4 * FEWEST_EFFECTIVE and not reverse.pareto_k > 0.5
    binding = _MISSED if light and verdict.reliable else None
    verdict.compare("the reverse direction", Estimate(-backwards.delta_f, backwards.stderr), binding)
    noise = math.hypot(forward.stderr[-1], forward.tail_error[-1])
    if not (verdict.reliable and beyond >= 5 and unseen > max(3 * noise, LARGEST_UNSEEN)):
        return None
    return (
        f"Reverse paths show that {unseen:.2%} of the average lies in weights larger than any forward path had. "
        + _MISSED
    )


def running_estimate(verdict: Verdict, evidence: Evidence) -> str | None:
    """The first half of a run against the whole."""
    running = evidence.running
    if len(running) < 4:
        return None
    (count, delta_f, stderr), half = running[-1], min(running[:-1], key=lambda row: abs(2 * row[0] - running[-1][0]))
    scale = max(stderr * math.sqrt(count / half[0] - 1), math.sqrt(max(half[2] ** 2 - stderr**2, 0)))
    verdict.diagnostics["drift"] = drift = abs(half[1] - delta_f) / max(scale, verdict.estimate.stderr, 1e-12)
    if not drift > 5:
        return None
    return (
        f"The running estimate moved by {drift:.0f} standard errors in the second half of the run. The starts are not "
        "in equilibrium yet, or rare paths are still arriving. Use several times as many paths."
    )


def time_step(verdict: Verdict, evidence: Evidence) -> None:
    """The paper's weight against the exact one on the same paths, where that is even enough to judge by."""
    exact, reverse = evidence.exact, evidence.reverse
    if exact is not None and exact.ess > 200 and not exact.pareto_k > 0.5:
        other = mean_weight(exact, reverse if reverse is not None and reverse.deaths.any() else None)
        verdict.compare("the exact weight", other, "The paper's weight is biased at this step size. Use more steps.")


def model_overlap(verdict: Verdict, evidence: Evidence) -> str | None:
    if evidence.shared is None or evidence.shared >= FEWEST_EFFECTIVE:
        return None
    return (
        f"The model and the chains have only {evidence.shared:.0f} samples in common, so Bennett's error is only a "
        "guess. Give at least four times the time."
    )


def model_frontier(verdict: Verdict, evidence: Evidence) -> str | None:
    verdict.allow_for(evidence.frontier)
    if not evidence.frontier <= _WIDEST_FRONTIER:
        return (
            f"About {evidence.frontier:.0%} of the state lies where the model does not follow: in a well of its own, "
            "or where it narrows as a funnel does. Give more time, or use coordinates in which the state is rounder."
        )
    hurried = evidence.updates < _FEWEST_UPDATES
    if evidence.neck <= LARGEST_UNSEEN / (5 if hurried else 1):
        return None
    return (
        "The state narrows, as a funnel or a curved valley does, and the model has not followed it to its end. "
        f"What lies beyond is only extrapolated, and may be several times the {evidence.neck:.2g} kT allowed for. "
        "Give more time."
    )


def _paths_needed(sums: WeightSums) -> str:
    """A guess: enough for 1000 effective paths, were the log-weights Gaussian."""
    alive = sums.kept[sums.kept > -np.inf]
    upper = 2 * np.square(np.maximum(alive - np.median(alive), 0)).mean() if len(alive) else 0.0
    needed = max(1000 * math.exp(min(upper, 60)), 1000 * sums.count / max(sums.ess, 1), 10 * sums.count)
    return f"1e{math.ceil(math.log10(needed))}"
