"""From a route's findings to the `Result` that reports them."""

import math
from typing import Any, Protocol

import numpy as np
import torch

from neuralfe.diagnostics.audit import audit
from neuralfe.diagnostics.evidence import Evidence
from neuralfe.diagnostics.verdict import Verdict
from neuralfe.estimators.populations import PopulationEstimate
from neuralfe.result import Array, Estimate, Profile, Result
from neuralfe.runtime.run import Run
from neuralfe.smc.exploration import Exploration
from neuralfe.systems.fingerprint import fingerprint, probe_points
from neuralfe.systems.problem import Problem


class Call(Protocol):
    """A `Job`, or an `Exploration`."""

    @property
    def system(self) -> Problem: ...

    @property
    def run(self) -> Run: ...


def audit_exploration(verdict: Verdict, exploration: Exploration, energy_size: float = 0.0, **seen: Any) -> None:
    """Runs the checks on the fields of `Evidence` in `seen`, and on what the exploration has found."""
    system, agree = exploration.system, exploration.run.ranks.agree
    sizes = [float(chains.state["energy"].abs().median()) for chains in exploration.ends]
    rounding = torch.finfo(system.dtype).eps * (sizes[0] + max(sizes[1], energy_size) + 4) / 2
    found: dict[str, Any] = {
        "warnings": exploration.warnings,
        "rounding": rounding + exploration.lost,
        "hidden": exploration.hidden,
    }
    if system.wants_profile and seen.get("profile") is not None and exploration.hot is not None:
        found["heated_profile"] = profile_of(exploration.hot, exploration)
    profile: dict[str, Any] = {} if system.wants_profile else {"profile": None}
    verdict.diagnostics["heat"] = exploration.heat
    audit(verdict, Evidence(**(agree(found) | seen | profile)))


def profile_of(route: PopulationEstimate, call: Call) -> Profile:
    return in_units(call.system.route(torch.as_tensor(route.fractions)).numpy(), route.delta_f, route.stderr, call)


def annealed_profile(exploration: Exploration) -> Profile:
    """The exploration's. A well that it missed matters on the way too, by an amount that is not known."""
    route, hidden = exploration.run.ranks.agree((exploration.best_profile, exploration.hidden))
    profile = profile_of(route, exploration)
    profile.stderr[1:] = np.hypot(profile.stderr[1:], hidden / exploration.system.beta)
    return profile


def in_units(at: Array, delta_f: Array, stderr: Array, call: Call) -> Profile:
    return Profile(np.asarray(at, dtype=np.float64), delta_f / call.system.beta, stderr / call.system.beta)


def ending_in(profile: Profile, verdict: Verdict) -> Profile:
    """`profile`, with the verdict's estimate as its last point."""
    profile.delta_f[-1] = verdict.estimate.delta_f / verdict.beta
    profile.stderr[-1] = verdict.estimate.stderr / verdict.beta
    return profile


def identify(call: Call) -> dict[str, Any]:
    if call.run.fingerprint is None:
        call.run.fingerprint = fingerprint(call.system, probe_points(call.system))
    return call.run.fingerprint


def report(verdict: Verdict, call: Call, **fields: Any) -> Result:
    """`verdict` in the energy's units. `fields` are the rest of the result."""
    system, run, beta = call.system, call.run, call.system.beta
    low, high = verdict.interval
    known: dict[str, Any] = {"beta": beta, "system": identify(call)}
    if run.seconds is not None:
        known["seconds"] = run.stopwatch.elapsed
    if system.absolute:
        known["absolute"], fields["profile"] = True, None
    return Result(
        delta_f=verdict.estimate.delta_f / beta + 0.0,
        stderr=verdict.estimate.stderr / beta if not math.isnan(verdict.estimate.stderr) else math.inf,
        interval=(low / beta, high / beta),
        reliable=verdict.reliable,
        warnings=tuple(verdict.warnings),
        seed=run.seed,
        energy_evaluations=sum(run.ranks.gather(run.evaluations)),
        diagnostics=verdict.diagnostics | known,
        unit=system.unit,
        cross_checks={name: Estimate(e.delta_f / beta, e.stderr / beta) for name, e in verdict.checks.items()},
        **fields,
    )
