"""Checks that the samples are of the whole equilibrium, and that there is one."""

from neuralfe.diagnostics.evidence import Evidence
from neuralfe.diagnostics.verdict import Verdict
from neuralfe.result import Estimate

_DRIFTING = 4.5  # Standard errors.
_LONGEST_MEMORY = 0.3
_STIFFEST = 4.0
_COARSEST_ROUNDING = 0.02  # kT


def drift(verdict: Verdict, evidence: Evidence) -> str | None:
    """Chains that have kept up with λ stay as they are when they move on. Those that lag go on drifting."""
    if not evidence.drifts:
        return None
    shift, moves = max(evidence.drifts)
    verdict.diagnostics["drift"] = shift
    if shift <= _DRIFTING:
        return None
    return (
        f"The samples moved by {shift:.0f} standard errors in {moves} further moves. They had not reached all of "
        "their state, so ΔF is probably biased. Give more time, or use free_energy()."
    )


def memory(verdict: Verdict, evidence: Evidence) -> str | None:
    """Chains that hardly move still lie where the model was fitted to them, and where annealing left them."""
    if evidence.memory is None:
        return None
    verdict.diagnostics["memory"] = evidence.memory
    if evidence.memory <= _LONGEST_MEMORY:
        return None
    return (
        f"The chains end the estimate with a correlation of {evidence.memory:.2f} to where they began it. They have "
        "not mixed, so Bennett's ratio rests on samples that may not be in equilibrium. Give much more time."
    )


def stiffness(verdict: Verdict, evidence: Evidence) -> str | None:
    if evidence.stiffness > 1:
        verdict.diagnostics["stiffness"] = evidence.stiffness
    if not evidence.stiffness > _STIFFEST:
        return None
    return (
        f"Some samples lie where the energy is {evidence.stiffness:.0f} times as stiff as usual, as in a funnel or a "
        "curved valley. The chains stop short of where it narrows further, so both directions share a bias. Use "
        "free_energy() with more time, or coordinates in which the state is rounder."
    )


def hidden_wells(verdict: Verdict, evidence: Evidence) -> str | None:
    if not evidence.hidden:
        return None
    verdict.dissent.append(Estimate(verdict.estimate.delta_f - evidence.hidden, verdict.estimate.stderr))
    return (
        f"Descent has found a well that the samples miss, and that changes ΔF by about "
        f"{-evidence.hidden / verdict.beta:.2g} or more. Use free_energy(), which puts a model into it."
    )


def confinement(verdict: Verdict, evidence: Evidence) -> str | None:
    """What the exploration itself has warned of, such as an infinite Z."""
    return evidence.warnings[0] if evidence.warnings else None


def rounding(verdict: Verdict, evidence: Evidence) -> str | None:
    verdict.allow_for(evidence.rounding)
    if evidence.rounding <= _COARSEST_ROUNDING:
        return None
    return (
        f"The energies are so large that they are rounded by {evidence.rounding:.2g} kT. Subtract the constant part "
        "of the energy, or give a float64 start."
    )
