"""Every check of a simulated result. Nothing else fails one."""

import math
from collections.abc import Callable

from neuralfe.diagnostics import agreement, bridge, equilibrium, profiles, weights, windows
from neuralfe.diagnostics.evidence import Evidence, Finding
from neuralfe.diagnostics.verdict import Verdict

Check = Callable[[Evidence], Finding | None]

CHECKS: list[Check] = [
    equilibrium.confinement,
    windows.solid,
    windows.liquid,
    windows.sampled,
    windows.walls,
    windows.smooth_path,
    windows.single_well,
    weights.effective_paths,
    weights.unseen_paths,
    weights.missed_route,
    weights.running_estimate,
    weights.known_bias,
    bridge.overlap,
    bridge.mixing,
    bridge.extrapolation,
    bridge.heavy_tail,
    bridge.search,
    agreement.comparisons,
    agreement.second_end,
    agreement.directions,
    equilibrium.drift,
    equilibrium.stiffness,
    equilibrium.hidden_wells,
    equilibrium.rounding,
    profiles.missed_channel,
    profiles.heated,
    profiles.large_error,
    agreement.large_error,
]


def audit(evidence: Evidence, advice: Callable[[float], str] = lambda factor: "Give more time.") -> Verdict:
    """`advice(factor)` says how to give a job that many times its budget."""
    checks = {other.name: other.estimate for other in evidence.comparisons}
    verdict = Verdict(evidence.estimate, evidence.beta, evidence.freedom, checks=checks)
    verdict.diagnostics |= evidence.diagnostics
    findings = [finding for check in CHECKS if (finding := check(evidence)) is not None]
    for finding in findings:
        verdict.fail(finding.text if finding.more is None else f"{finding.text} {advice(finding.more)}")
        verdict.dissent += finding.dissent
        if not finding.dissent:
            verdict.spans = [-math.inf, evidence.ceiling]
    verdict.warnings += evidence.remarks
    if evidence.unreached > max(evidence.sampled.stderr, evidence.rounding, evidence.discretisation):
        note = "most of the error is the allowance for weights above the largest that was seen"
        verdict.diagnostics["notes"] = [*evidence.diagnostics.get("notes", ()), note]
    if evidence.unreached:
        verdict.diagnostics["unreached"] = evidence.unreached
    return verdict
