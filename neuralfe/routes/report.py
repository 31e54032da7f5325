"""The audits that every simulated estimate goes through, and the `Result` that reports them."""

import math
from typing import Any

import numpy as np
import torch

from neuralfe.diagnostics.verdict import LARGEST_ERROR, Verdict
from neuralfe.estimators.populations import PopulationEstimate, agree
from neuralfe.result import Array, Estimate, Profile, Result
from neuralfe.smc.exploration import Exploration
from neuralfe.systems.fingerprint import fingerprint, probe_points

_COARSEST_ROUNDING = 0.02  # kT


def audit_exploration(verdict: Verdict, exploration: Exploration, energy_size: float = 0.0) -> None:
    """What the exploration warned of, and the rounding of energies as large as those it met."""
    for warning in exploration.run.ranks.agree(exploration.warnings):
        verdict.fail(warning)
    sizes = [float(chains.state["energy"].abs().median()) for chains in exploration.ends]
    rounding = exploration.run.ranks.agree(
        torch.finfo(exploration.system.dtype).eps * (sizes[0] + max(sizes[1], energy_size) + 4) / 2
    )
    verdict.allow_for(rounding)
    if rounding > _COARSEST_ROUNDING:
        verdict.fail(
            f"The energies are so large that {exploration.system.dtype} rounds them by {rounding:.2g} kT. Subtract the "
            "constant part of the energy, or give a float64 start."
        )


def audit_profile(verdict: Verdict, profile: Profile, exploration: Exploration) -> None:
    """Along a reaction coordinate the profile is the result, so every point must be sound, not only the last."""
    if not exploration.system.wants_profile:
        return
    worst = int(np.nan_to_num(profile.stderr, nan=np.inf).argmax())
    if verdict.reliable and not profile.stderr[worst] * verdict.beta < LARGEST_ERROR:
        verdict.fail(
            f"Near z = {profile.at[worst].round(6).tolist()} a few paths rule the profile, so its error there is only "
            "a guess. Give more time, or split `between` into shorter stretches."
        )
    hot = exploration.run.ranks.agree(exploration.hot)
    if hot is None or not verdict.reliable:
        return
    heated = profile_of(hot, exploration)
    for at, delta_f, stderr in zip(heated.at[1:-1], heated.delta_f[1:-1], heated.stderr[1:-1], strict=True):
        for index in np.flatnonzero(
            np.isclose(profile.at, at, rtol=1e-5, atol=1e-7).reshape(len(profile.at), -1).all(1)
        ):
            own, other = Estimate(profile.delta_f[index], profile.stderr[index]), Estimate(delta_f, stderr)
            if not agree(own, other):
                verdict.fail(
                    f"At z = {at.round(6).tolist()} the profile is {own}, but heated samples give {other}. A slow "
                    "motion across the coordinate hides part of that level set. Give more time, or add that motion to "
                    "the coordinate."
                )
                return


def profile_of(route: PopulationEstimate, exploration: Exploration) -> Profile:
    at = exploration.system.route(torch.as_tensor(route.fractions)).numpy()
    return in_units(at, route.delta_f, route.stderr, exploration)


def in_units(at: Array, delta_f: Array, stderr: Array, exploration: Exploration) -> Profile:
    return Profile(
        np.asarray(at, dtype=np.float64), delta_f / exploration.system.beta, stderr / exploration.system.beta
    )


def report(verdict: Verdict, exploration: Exploration, **fields: Any) -> Result:
    """`verdict` in the energy's units. `fields` are the rest of the result."""
    system, run, beta = exploration.system, exploration.run, exploration.system.beta
    low, high = verdict.interval
    known_by = fingerprint(system, probe_points(system))
    timing = {} if run.budget.seconds is None else {"seconds": run.budget.elapsed}
    return Result(
        delta_f=verdict.estimate.delta_f / beta + 0.0,
        stderr=verdict.estimate.stderr / beta if not math.isnan(verdict.estimate.stderr) else math.inf,
        interval=(low / beta, high / beta),
        reliable=verdict.reliable,
        warnings=tuple(verdict.warnings),
        seed=run.seed,
        energy_evaluations=sum(run.ranks.gather(run.evaluations)),
        diagnostics=verdict.diagnostics | timing | {"beta": beta, "heat": exploration.heat, "system": known_by},
        unit=system.unit,
        cross_checks={name: Estimate(e.delta_f / beta, e.stderr / beta) for name, e in verdict.checks.items()},
        **fields,
    )
