"""The check that a model's draws reach wherever independent chains have been."""

import math

from neuralfe.diagnostics.evidence import Evidence
from neuralfe.diagnostics.verdict import Verdict

_FEWEST_EFFECTIVE = 200
_FEWEST_VISITS = 30


def neglected_wells(verdict: Verdict, evidence: Evidence) -> str | None:
    """A chain that stays at a weight w lies in a well that, if it held all of Z, one draw in w/Z would visit."""
    if evidence.neglect is None:
        return None
    excess, draws, effective = evidence.neglect
    verdict.diagnostics["neglect"] = excess
    if not effective >= _FEWEST_EFFECTIVE:
        return (
            f"The {draws:,} draws amount to {effective:.0f} effective ones, so a few of them rule the estimate and its "
            "error is only a guess. Give at least four times the time."
        )
    if excess < math.log(draws / _FEWEST_VISITS):
        return None
    return (
        f"Chains from an independent search stay in a well that the model underrates by {excess:.0f} kT, so its draws "
        "miss that well, and nothing shows how much it holds. Give more time."
    )
