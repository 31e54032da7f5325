"""From a sampler's weighted paths to an audited result."""

import math
from typing import Any

import numpy as np
import torch

from neuralfe.diagnostics.verdict import Verdict
from neuralfe.diagnostics.weights import unaudited
from neuralfe.errors import InputError, one_of, whole
from neuralfe.result import Array, Profile, Record, Result, WeightedSamples
from neuralfe.routes.channels import missed_channel
from neuralfe.routes.measurement import Measurement, Observable, Request, check_observable
from neuralfe.routes.report import annealed_profile, audit_exploration, ending_in, in_units, report
from neuralfe.routes.steered import Steered, is_steered
from neuralfe.routes.step_error import StepError
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.samplers.sampler import Sampler
from neuralfe.smc.exploration import Exploration, explore
from neuralfe.systems.problem import Problem

USUAL_PATHS = 100_000
_AUDIT_CHAINS = 1024
_MOST_DEATHS = 0.05  # Of reverse paths, for a profile from the weights on the way.


def light_exploration(system: Problem, run: Run) -> Exploration:
    """Enough of an exploration to supply starts, and to audit paths."""
    return explore(system, run, run.budget.part(0.25), largest=_AUDIT_CHAINS)


def request_for(
    sampler: Sampler, run: Run, paths: int | None, weight: str | None, observable: Observable | None
) -> Request:
    weight = one_of("weight", weight or sampler.kernel.default_weight, ("exact", "paper"))
    if weight == "paper" and sampler.kind != "physical":
        raise InputError("A transport sampler follows no physical process, so it has no paper's weight. Use 'exact'.")
    if paths is None and run.budget.seconds is None:
        paths = USUAL_PATHS
    check_observable(observable, sampler.system)
    return Request(
        None if paths is None else whole("paths", paths, 2 * run.ranks.size), None, weight == "paper", observable
    )


def measure(
    sampler: Sampler,
    exploration: Exploration,
    budget: Budget,
    request: Request,
    method: str | None = None,
    reaches_wells: bool = False,
) -> Result:
    """With `reaches_wells`, the sampler is known to go to the wells that the exploration's chains have missed."""
    found = (Steered if is_steered(sampler) else Measurement)(sampler, exploration, request)
    before = exploration.run.budget.elapsed
    biased = request.paper_weight and sampler.kernel.default_weight == "paper"
    found.collect(budget.part(0.65) if biased else budget)
    step_error = StepError(found, budget) if biased else None
    bias = 0.0 if step_error is None else step_error.size
    reverse = found.reverse if found.reverse.count else None
    verdict = unaudited(found.forward, reverse, sampler.system.beta, bias)
    profile, of_profile = _profile(verdict, found)
    audit_exploration(
        verdict,
        exploration,
        found.energy_size,
        forward=found.forward,
        reverse=reverse,
        exact=found.other if request.paper_weight else None,
        running=found.running,
        exact_start=exploration.exact_start and not request.paper_weight,
        annealed=exploration.run.ranks.agree(exploration.route.end),
        hidden=0.0 if reaches_wells else exploration.run.ranks.agree(exploration.hidden),
        **of_profile,
    )
    if exploration.run.seconds is not None:
        verdict.diagnostics["estimate_seconds"] = exploration.run.budget.elapsed - before
    ending_in(profile, verdict).stderr[1:-1] = np.hypot(profile.stderr[1:-1], bias / verdict.beta)
    return conclude(verdict, found, method or sampler.description, profile, step_error)


def conclude(
    verdict: Verdict, found: Measurement, method: str, profile: Profile | None, step_error: StepError | None
) -> Result:
    sampler, exploration, forward, reverse, beta = (
        found.sampler,
        found.exploration,
        found.forward,
        found.reverse,
        verdict.beta,
    )
    average = found.mean.average(forward.independent)
    if step_error is not None:
        step_error.comment(verdict)
        average = step_error.widened(average)
    living, log_weight, work, girsanov = found.totals
    with np.errstate(invalid="ignore"):
        phi, mean_work = -log_weight / living / beta, work / living
    verdict.diagnostics |= {"steps": sampler.steps, "compiled": found.compiled, "phi": float(phi)}
    if sampler.kind == "physical":
        verdict.diagnostics["kl"] = 0.0 if math.isnan(girsanov) else float(-girsanov / living)
    x, log_weights = (torch.cat(parts) for parts in zip(*found.ends, strict=True))
    return report(
        verdict,
        exploration,
        method=method,
        paths=forward.count,
        ess_fraction=forward.ess / forward.count,
        weight_sd=float(forward.weight_sd[-1]),
        mean_work=float(mean_work) if sampler.kind == "physical" and math.isfinite(mean_work) else None,
        profile=profile,
        average=average,
        samples=WeightedSamples(x, log_weights.softmax(0)),
        record=Record(
            -forward.kept / beta,
            reverse.kept / beta if reverse.count else None,
            found.work if sampler.kind == "physical" else None,
            np.array(found.running) / [1, beta, beta],
        ),
        sampler=sampler,
    )


def _losses_at_intermediates(found: Measurement) -> tuple[Array, Array]:
    """−ln of the fraction of reverse paths from each node that survive, by which its weights fall short; and its error.

    Reverse paths from the end stand in for those from an intermediate node, and differ from them as far as the weights
    scatter.
    """
    survivors = max(found.reverse.count - found.reverse.deaths.sum(), 1)
    lost = np.log(np.maximum(found.arrivals.cpu().numpy(), survivors) / survivors)
    scatter = np.minimum(found.forward.weight_sd + found.forward.weight_sd[-1], 1.0)
    return lost, np.hypot(np.sqrt(lost / survivors), lost * scatter)


def _profile(verdict: Verdict, found: Measurement) -> tuple[Profile, dict[str, Any]]:
    """With the evidence for its checks. From the weights on the way; or from annealing, where the paths do not pass
    through the states between.
    """
    exploration, kernel = found.exploration, found.sampler.kernel
    if kernel.has_profile and found.reverse.deaths.sum() <= _MOST_DEATHS * found.reverse.count:
        at = kernel.lams[[0, *found.intermediates]].double().cpu().numpy()
        at[[0, -1]] = exploration.system.between.numpy()
        # An intermediate node's weights may be heavy-tailed where the whole path's are tame, so its error is widened as
        # its ESS falls.
        log_mean, stderr, tail_error = found.at_intermediates()
        errors = np.hypot(stderr, tail_error) * (1 + 100 * stderr**2)
        lost, doubt = _losses_at_intermediates(found)
        profile = in_units(at, np.append(0.0, -log_mean - lost), np.append(0.0, np.hypot(errors, doubt)), exploration)
        return ending_in(profile, verdict), {"profile": profile, "missed_channel": missed_channel(verdict, found, lost)}
    return annealed_profile(exploration), {}
