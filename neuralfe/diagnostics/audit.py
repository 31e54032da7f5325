"""Every check of a simulated result, in the order in which they run."""

from collections.abc import Callable

from neuralfe.diagnostics import agreement, coverage, equilibrium, profiles, weights
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.diagnostics.verdict import Verdict

# Returns what is wrong, in words, or None. It may also record figures, and widen the error.
Check = Callable[[Verdict, Evidence], str | None]

CHECKS: list[Check] = [
    weights.effective_paths,
    weights.reverse_paths,
    weights.running_estimate,
    weights.time_step,
    weights.model_overlap,
    weights.model_frontier,
    coverage.neglected_wells,
    agreement.large_error,
    agreement.directions,
    agreement.halves,
    agreement.annealing,
    agreement.heated,
    equilibrium.drift,
    equilibrium.memory,
    equilibrium.stiffness,
    equilibrium.hidden_wells,
    equilibrium.confinement,
    equilibrium.rounding,
    profiles.missed_channel,
    profiles.large_error,
    profiles.heated,
]


def audit(verdict: Verdict, evidence: Evidence) -> Verdict:
    for check in CHECKS:
        if (finding := check(verdict, evidence)) is not None:
            verdict.fail(finding)
    return verdict
