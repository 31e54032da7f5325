"""ΔF from a given sampler."""

import math

import numpy as np
import torch

from neuralfe.diagnostics.verdict import Verdict, audit, audit_drift, mean_weight
from neuralfe.errors import InputError, one_of, whole
from neuralfe.result import Array, Profile, Record, Result, WeightedSamples
from neuralfe.routes.channels import audit_channels
from neuralfe.routes.measurement import Measurement, Observable, Request, observe
from neuralfe.routes.report import audit_exploration, audit_profile, in_units, profile_of, report
from neuralfe.routes.steered import Steered, is_steered
from neuralfe.routes.step_error import StepError
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Device, Run
from neuralfe.samplers.sampler import Sampler
from neuralfe.smc.exploration import Exploration, explore
from neuralfe.systems.problem import Problem
from neuralfe.workflow.opening import open_run

USUAL_PATHS = 100_000
_AUDIT_CHAINS = 1024
_MOST_DEATHS = 0.05  # Of reverse paths, for a profile from cut weights.


def estimate(
    sampler: Sampler,
    *,
    paths: int | None = None,
    seconds: float | None = None,
    weight: str | None = None,
    observable: Observable | None = None,
    seed: int | None = None,
    device: Device = None,
) -> Result:
    """ΔF from fresh paths of a trained sampler, audited against reverse paths and against annealing.

    It runs `paths` paths (100,000 if neither is given), or for `seconds`, whichever ends first. `weight` is "exact" or,
    for a physical sampler, "paper": e^{−βW}·dP/dP̄, whose bias is of the order of the step. `observable(x)` returns
    (paths, ...), and its average in the end state is `Result.average`.
    """
    if not isinstance(sampler, Sampler):
        raise InputError(f"estimate() needs a Sampler from train() or load(); it got a {type(sampler).__name__}.")
    run = open_run(sampler.system, seconds, seed, device)
    return estimate_in(run, sampler, paths, weight, observable)


def estimate_in(
    run: Run, sampler: Sampler, paths: int | None, weight: str | None = None, observable: Observable | None = None
) -> Result:
    request = request_for(sampler, run, paths, weight, observable)
    return measure(sampler.to(run.device), light_exploration(sampler.system, run), run.budget.part(0.97), request)


def light_exploration(system: Problem, run: Run) -> Exploration:
    """Enough of an exploration to supply starts, and to audit paths."""
    return explore(system, run, run.budget.part(0.25), largest=_AUDIT_CHAINS)


def request_for(
    sampler: Sampler, run: Run, paths: int | None, weight: str | None, observable: Observable | None
) -> Request:
    weight = one_of("weight", weight or getattr(sampler.kernel, "default_weight", "exact"), ("exact", "paper"))
    if weight == "paper" and sampler.kind != "physical":
        raise InputError("A transport sampler follows no physical process, so it has no paper's weight. Use 'exact'.")
    if paths is None and run.budget.seconds is None:
        paths = USUAL_PATHS
    check_observable(observable, sampler.system)
    return Request(
        None if paths is None else whole("paths", paths, 2 * run.ranks.size), None, weight == "paper", observable
    )


def check_observable(observable: Observable | None, system: Problem) -> None:
    if observable is not None:
        observe(observable, system.unflatten(system.examples[:1].repeat(7, 1)))


def measure(
    sampler: Sampler, exploration: Exploration, budget: Budget, request: Request, method: str | None = None
) -> Result:
    found = (Steered if is_steered(sampler) else Measurement)(sampler, exploration, request)
    before = exploration.run.budget.elapsed
    biased = request.paper_weight and getattr(sampler.kernel, "default_weight", None) == "paper"
    found.collect(budget.part(0.65) if biased else budget)
    step_error = StepError(found, budget) if biased else None
    bias = 0.0 if step_error is None else step_error.size
    verdict = audit(found.forward, found.reverse if found.reverse.count else None, sampler.system.beta, bias)
    audit_drift(verdict, found.running)
    _audit_against_exploration(verdict, found)
    if request.paper_weight:
        _audit_step(verdict, found)
    audit_exploration(verdict, exploration, found.energy_size)
    if exploration.run.budget.seconds is not None:
        verdict.diagnostics["estimate_seconds"] = exploration.run.budget.elapsed - before
    profile = _profile(verdict, found)
    profile.stderr[1:-1] = np.hypot(profile.stderr[1:-1], bias / verdict.beta)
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


def _audit_against_exploration(verdict: Verdict, found: Measurement) -> None:
    exploration = found.exploration
    annealed = exploration.run.ranks.agree(exploration.route.end)
    # Tame weights both ways tie the sampler to both sets of samples, and then annealing's error is the likelier one.
    tame = found.reverse.count > 0 and max(found.forward.weight_sd[-1], found.reverse.weight_sd[-1]) < 0.5
    # From an exact start, missed paths can only raise ΔF, so the lower of two estimates is the better.
    excused = tame or (
        exploration.exact_start and annealed.delta_f > verdict.estimate.delta_f and not found.request.paper_weight
    )
    meaning = (
        "One of the two misses a region that matters, or the starts are not in equilibrium. Give free_energy() more "
        "time, or compare with a long anneal()."
    )
    verdict.compare("annealing", annealed, None if excused else meaning)


def _audit_step(verdict: Verdict, found: Measurement) -> None:
    """The paper's weight against the exact one on the same paths, where that is tame enough to judge by."""
    if not found.other.ess > 200 or found.other.pareto_k > 0.5:
        return
    exact = mean_weight(found.other, found.reverse if found.reverse.deaths.any() else None)
    verdict.compare("the exact weight", exact, "The paper's weight is biased at this step size. Use more steps.")


def _losses_at_intermediates(found: Measurement) -> tuple[Array, Array]:
    """−ln of the fraction of reverse paths from each node that survive, by which its weights fall short; and its error.

    Reverse paths from the end stand in for those from an intermediate node, and differ from them as far as the weights
    scatter.
    """
    survivors = max(found.reverse.count - found.reverse.deaths.sum(), 1)
    lost = np.log(np.maximum(found.arrivals.cpu().numpy(), survivors) / survivors)
    scatter = np.minimum(found.forward.weight_sd + found.forward.weight_sd[-1], 1.0)
    return lost, np.hypot(np.sqrt(lost / survivors), lost * scatter)


def _profile(verdict: Verdict, found: Measurement) -> Profile:
    """From the weights cut on the way; or from annealing, where the paths do not pass through the states between."""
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
        audit_channels(verdict, found, profile, lost)
        audit_profile(verdict, profile, exploration)
    else:
        profile = profile_of(exploration.run.ranks.agree(exploration.best_profile), exploration)
    profile.delta_f[-1], profile.stderr[-1] = (
        verdict.estimate.delta_f / verdict.beta,
        verdict.estimate.stderr / verdict.beta,
    )
    return profile
