"""Checks of the windows between a reference, harmonic or a surrogate, and its state."""

import math

from scipy.special import chdtri

from neuralfe.diagnostics.evidence import Evidence, Finding, LadderSeen
from neuralfe.diagnostics.verdict import LARGEST_ERROR
from neuralfe.estimators.populations import agree
from neuralfe.systems.probes import NAN_REMEDY

FEWEST_EFFECTIVE, LEAST_OVERLAP = 20, 0.1
_MOST_BOUND = 0.02


def _found(ladder: LadderSeen, text: str, more: float | None = None) -> Finding:
    return Finding(f"In the {ladder.label} state: {text[0].lower()}{text[1:]}" if ladder.label else text, more)


def solid(evidence: Evidence) -> Finding | None:
    """Whether the structure, and its energy, are such that it has a free energy."""
    for ladder in evidence.ladders:
        if ladder.loose:
            text = (
                f"The energy changes when all atoms move together, but along {ladder.loose} directions it does not "
                "hold them in place, as with a uniform force, a tether on some axes only, or a coarse grid. So the "
                "centre of mass is neither free nor in a well, and F is not defined. Remove the external term, or make "
                "it hold the atoms in every direction."
            )
        elif ladder.resolution / 2 > LARGEST_ERROR:  # First, since so coarse an energy can fake a departure.
            text = (
                f"The energy does not follow its forces over changes of up to {ladder.resolution:.1g} kT, as when a "
                "large total is rounded to float32. Compute it in float64, subtract the atoms' reference energies "
                "before it is rounded, or converge it more tightly."
            )
        elif ladder.departure:
            text = (
                f"The structure does not hold at this temperature: {ladder.departure}. It melts, diffuses or changes "
                "phase, so it has no free energy as this crystal. Start from the phase that is stable here."
            )
        elif ladder.undefined:
            text = f"The energy was NaN or −inf at {ladder.undefined:,} configurations. {NAN_REMEDY}"
        else:
            continue
        return _found(ladder, text)
    return None


def liquid(evidence: Evidence) -> Finding | None:
    for ladder in evidence.ladders:
        if ladder.not_liquid:
            text = (
                f"The liquid does not hold: what was sampled is {ladder.not_liquid}. Choose a temperature and a "
                "density or pressure at which the liquid lasts. For a gas, give a cell of about its volume."
            )
            return _found(ladder, text)
        if ladder.bound > _MOST_BOUND:
            text = (
                f"{ladder.bound:.0%} of the atoms never left their nearest neighbour: a glass was sampled, or "
                "molecules, or too short a run. The path from the ideal gas needs atoms that change partners."
            )
            return _found(ladder, text, 4)
    return None


def walls(evidence: Evidence) -> Finding | None:
    for ladder in evidence.ladders:
        if ladder.shut_out > LARGEST_ERROR:
            text = (
                "Atoms would come closer than in the evaluations that the surrogate was fitted to, and it stops them."
            )
            return _found(ladder, text, 4)
    return None


def smooth_path(evidence: Evidence) -> Finding | None:
    for ladder in evidence.ladders:
        if ladder.rough > LARGEST_ERROR:
            text = (
                f"The energy jumps along a path of the integration, as at a phase boundary, and the integral may be "
                f"{ladder.rough:.1g} kT off. Choose a state farther from the transition, or sweep from one."
            )
            return _found(ladder, text)
    return None


def sampled(evidence: Evidence) -> Finding | None:
    for ladder in evidence.ladders:
        if ladder.shortfall is not None:
            return _found(
                ladder, "Too few evaluations to sample, so this is only the harmonic value.", ladder.shortfall
            )
        if ladder.effective < FEWEST_EFFECTIVE or ladder.overlap < LEAST_OVERLAP:
            apart = f", and neighbours overlap by as little as {ladder.overlap:.0%}" * (ladder.overlap < 0.99)
            text = (
                f"The poorest window holds {ladder.effective:.0f} independent samples{apart}, so the error is a guess."
            )
            factor = max(FEWEST_EFFECTIVE / max(ladder.effective, 3), LEAST_OVERLAP / max(ladder.overlap, 0.02))
            return _found(ladder, text, 2 * factor)
        (scatter, windows), halves = ladder.scatter, ladder.halves
        if halves and not (agree(*halves, evidence.rounding) and scatter * windows <= chdtri(windows, 1e-4)):
            text = (
                f"The chains have not settled: the two halves of the run give {evidence.in_units(halves[0])} and "
                f"{evidence.in_units(halves[1])}, and chains of one window scatter {math.sqrt(scatter):.1f} times as "
                "much as they should. The state may be more than one well."
            )
            return _found(ladder, text, 10)
    return None


def single_well(evidence: Evidence) -> Finding | None:
    for ladder in evidence.ladders:
        if ladder.rival is not None:
            text = (
                f"Descent from farther out found another well, {ladder.rival:+.1f} kT from this one, and F is that of "
                "one well alone. With more evaluations, a model of all wells is learned."
            )
            return _found(ladder, text, 20)
    return None
