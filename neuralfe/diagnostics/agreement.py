"""Checks that compare estimates which should agree."""

import math

from neuralfe.diagnostics.evidence import Evidence
from neuralfe.diagnostics.verdict import LARGEST_ERROR, Verdict
from neuralfe.estimators.populations import SIGMAS, agree

_EVEN_WEIGHTS = 0.5
_OUT_OF_REACH = (
    "A well is out of reach of one of them, or the samples lag behind the slowest motion. Give more time, or use "
    "free_energy()."
)


def large_error(verdict: Verdict, evidence: Evidence) -> str | None:
    if not verdict.reliable or verdict.estimate.stderr < LARGEST_ERROR:
        return None
    return (
        f"The error is {verdict.estimate.stderr:.2g} kT, so a few samples rule the estimate and the error is only a "
        "guess. Give at least four times the time."
    )


def directions(verdict: Verdict, evidence: Evidence) -> str | None:
    split = [row for row in evidence.directions if not agree(*row[1:])]
    if not split:
        return None
    where, forward, reverse = split[-1]
    verdict.dissent += evidence.directions[-1][1:]
    return (
        f"{where:.0%} of the way along, annealing forward gives {verdict.in_units(forward)} and in reverse "
        f"{verdict.in_units(reverse)}. {_OUT_OF_REACH}"
    )


def halves(verdict: Verdict, evidence: Evidence) -> str | None:
    """R̂ for the one thing that the chains are used for. What noise does not explain of a gap is added to the error."""
    findings = []
    for names, gap in evidence.halves:
        verdict.allow_for(max(abs(gap.delta_f) - 2 * gap.stderr, 0.0))
        if not abs(gap.delta_f) <= (SIGMAS + 0.5) * gap.stderr + 1e-12:
            findings.append(
                f"The estimate differs by {verdict.in_units(gap)} between {names}. The chains have not mixed, so they "
                "may miss what the model misses. Give more time."
            )
    return findings[0] if findings else None


def annealing(verdict: Verdict, evidence: Evidence) -> None:
    """Against the exploration's estimate, which owes nothing to a network."""
    if evidence.annealed is None:
        return
    spreads = [math.inf if sums is None else sums.weight_sd[-1] for sums in (evidence.forward, evidence.reverse)]
    # Even weights both ways tie the sampler to both sets of samples, and then annealing's error is the likelier one.
    # From an exact start, missed paths can only raise ΔF, so the lower of two estimates is the better.
    waived = max(spreads) < _EVEN_WEIGHTS or (
        evidence.exact_start and evidence.annealed.delta_f > verdict.estimate.delta_f
    )
    meaning = (
        "One of the two misses a region that matters, or the starts are not in equilibrium. Give free_energy() more "
        "time, or compare with a long anneal()."
    )
    verdict.compare("annealing", evidence.annealed, None if waived else meaning)


def heated(verdict: Verdict, evidence: Evidence) -> None:
    if evidence.heated is not None:
        verdict.compare("annealing through a higher temperature", evidence.heated, _OUT_OF_REACH)
