"""Checks of a model, of the chains that it is joined to, and of the search that both rest on."""

import math

from neuralfe.diagnostics.evidence import Evidence, Finding
from neuralfe.diagnostics.verdict import LARGEST_ERROR
from neuralfe.diagnostics.weights import FEWEST_EFFECTIVE
from neuralfe.estimators.populations import SIGMAS
from neuralfe.estimators.tail import LARGEST_UNSEEN, NO_VARIANCE

_SEVERAL = 2.5  # Times the allowance for what was not reached, which must still be a small error.
_HARDLY_MOVED = 0.25  # Relaxation times, in which chains fill a seventh of a place that they began outside of.
_MISSABLE = 0.1  # Of the descents.


def overlap(evidence: Evidence) -> Finding | None:
    shared = min((bridge.shared for bridge in evidence.bridges), default=math.inf)
    if shared >= FEWEST_EFFECTIVE:
        return None
    text = f"The model and the chains have only {shared:.0f} samples in common, so Bennett's error is only a guess."
    return Finding(text, 4 if shared > 5 else 10)


def mixing(evidence: Evidence) -> Finding | None:
    """R̂ for the one thing that the chains are used for; and whether they have moved at all."""
    for bridge in evidence.bridges:
        for names, gap in bridge.gaps:
            if not abs(gap.delta_f) <= SIGMAS * math.hypot(gap.stderr, evidence.estimate.stderr):
                text = f"The estimate differs by {evidence.in_units(gap)} between {names}."
                return Finding(f"{text} The chains have not mixed, so they may miss what the model misses.", 4)
    return None


def extrapolation(evidence: Evidence) -> Finding | None:
    """The allowance for what was not reached is right only in its order of magnitude."""
    if not evidence.bridges or _SEVERAL * evidence.unreached < LARGEST_ERROR:
        return None
    text = (
        "Much of the state lies where only the chains go, as in a funnel or a curved valley, and they have run for "
        f"only {min(bridge.relaxations for bridge in evidence.bridges):.1g} of their relaxation times. What they have "
        f"not reached may be several times the {evidence.unreached:.2g} kT allowed for."
    )
    return Finding(text, 5)


def heavy_tail(evidence: Evidence) -> Finding | None:
    """Draws do not measure a tail that has no variance, so the chains must."""
    for bridge in evidence.bridges:
        unmeasured = bridge.pareto_k > NO_VARIANCE and bridge.relaxations < _HARDLY_MOVED
        if unmeasured and evidence.unreached > evidence.sampled.stderr:
            text = (
                f"The draws' weights have a heavy tail (Pareto k̂ = {bridge.pareto_k:.2f}), and the chains have run for "
                f"only {bridge.relaxations:.1g} of their relaxation times, so neither has measured what lies in it."
            )
            return Finding(text, 5)
    return None


def search(evidence: Evidence) -> Finding | None:
    error = evidence.estimate.stderr
    # A well is weighed only near its minimum, so a large error does not cover what it may hold.
    slight = min(2 * error, LARGEST_UNSEEN)
    for bridge in evidence.bridges:
        if bridge.blind > slight:
            text = f"Descent has found wells that the model does not reach, with at least {bridge.blind:.2%} of Z."
            return Finding(text, 4)
        if bridge.unweighed > slight:
            text = "Among very many wells, descent has found some that the model does not reach"
            return Finding(f"{text}. They stand for others like them, whose share of Z nothing measures.", 4)
        if bridge.stranded:
            text = "Chains have found a part of the state that the model does not reach, and they do not come back"
            return Finding(f"{text}, so nothing measures its share of Z.", 4)
        if bridge.unseen > max(2 * error, LARGEST_UNSEEN):
            text = f"About {bridge.unseen:.0%} of Z lies in wells that descent met only once"
            return Finding(f"{text}, so others have probably been missed.", 4)
        if bridge.missable > _MISSABLE:
            text = "The state has many wells, and the budget has paid for only a few descents"
            return Finding(f"{text}, so a whole group of wells may have been missed.", 4)
        if bridge.heating < 1:
            text = "The heated chains had too few steps to cross the slowest barriers, such as the flip of a ring"
            return Finding(f"{text}, so some conformers may be missing.", 1.5 / max(bridge.heating, 0.01))
    return None
