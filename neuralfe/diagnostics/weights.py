"""The checks of weighted paths."""

import math

import numpy as np

from neuralfe.diagnostics.evidence import Evidence, Finding
from neuralfe.estimators.tail import HEAVY, LARGEST_UNSEEN, unseen_fraction
from neuralfe.estimators.weights import WeightSums

FEWEST_EFFECTIVE = 50
MISSED = (
    "The paths miss part of one of the two states, so the estimate is biased. Train for longer, switch more slowly, or "
    "use anneal()."
)
_MOST_PATHS = 1e9  # That anyone would run.


def effective_paths(evidence: Evidence) -> Finding | None:
    if (forward := evidence.forward) is None:
        return None
    shape, heaviest = forward.pareto_k, float(forward.largest_fraction[-1])
    if not math.isfinite(evidence.sampled.delta_f):
        return Finding("No path survived in one direction, so there is no estimate. Use anneal(), or more steps.")
    if forward.ess < FEWEST_EFFECTIVE:
        text = (
            f"The weights amount to {forward.ess:.0f} effective paths of {forward.count:,}. Rare paths rule the "
            "average, so ΔF is probably too high and its error too small."
        )
    elif shape > HEAVY and heaviest > 0.02:
        text = (
            f"The weights have a heavy tail (Pareto k̂ = {shape:.2f}, and one path holds {heaviest:.0%} of the sum). "
            "Paths that matter have not been seen yet, so ΔF is probably too high."
        )
    else:
        return None
    return Finding(f"{text} {_remedy(forward)}") if evidence.scouted is None else Finding(text, 4)


def missed_route(evidence: Evidence) -> Finding | None:
    if evidence.scouted is None or evidence.scouted <= max(3 * evidence.sampled.stderr, LARGEST_UNSEEN):
        return None
    text = f"A second control has found paths that this one does not take, which add about {evidence.scouted:.0%} to Z."
    return Finding(f"{text} Train for longer, by cross-entropy.", 4)


def unseen_paths(evidence: Evidence) -> Finding | None:
    """The part of the mean weight that only reverse paths reach."""
    forward, reverse = evidence.forward, evidence.reverse
    if forward is None or reverse is None or not math.isfinite(evidence.sampled.delta_f):
        return None
    unseen = unseen_fraction(forward.largest[-1], -reverse.kept)
    beyond = int((-reverse.kept[reverse.kept > -np.inf] > forward.largest[-1]).sum())
    if beyond < 5 or unseen <= max(3 * math.hypot(forward.stderr[-1], forward.tail_error[-1]), LARGEST_UNSEEN):
        return None
    text = f"Reverse paths show that {unseen:.2%} of the average lies in weights larger than any forward path had."
    return Finding(f"{text} {MISSED}")


def running_estimate(evidence: Evidence) -> Finding | None:
    """The first half of a run against the whole."""
    running = evidence.running
    if len(running) < 4:
        return None
    (count, delta_f, stderr), half = running[-1], min(running[:-1], key=lambda row: abs(2 * row[0] - running[-1][0]))
    scale = max(stderr * math.sqrt(count / half[0] - 1), math.sqrt(max(half[2] ** 2 - stderr**2, 0)))
    if not (drift := abs(half[1] - delta_f) / max(scale, evidence.estimate.stderr, 1e-12)) > 5:
        return None
    return Finding(
        f"The running estimate moved by {drift:.0f} standard errors in the second half of the run. The starts are not "
        "in equilibrium yet, or rare paths are still arriving. Use several times as many paths."
    )


def known_bias(evidence: Evidence) -> Finding | None:
    return None if evidence.uncorrected is None else Finding(evidence.uncorrected)


def _remedy(sums: WeightSums) -> str:
    """More paths, if a number that can be run would give 1000 effective ones, were the log-weights Gaussian."""
    alive = sums.kept[sums.kept > -np.inf]
    upper = 2 * np.square(np.maximum(alive - np.median(alive), 0)).mean() if len(alive) else 0.0
    needed = max(1000 * math.exp(min(upper, 60)), 1000 * sums.count / max(sums.ess, 1), 10 * sums.count)
    if needed > _MOST_PATHS:
        return "More paths would not help enough. Switch more slowly, train a control, or use free_energy()."
    return f"Use 1e{math.ceil(math.log10(needed))} paths or more, switch more slowly, or use free_energy()."
