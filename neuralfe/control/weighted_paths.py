"""From a sampler's weighted paths to the evidence for a result."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.control.channels import missed_channel
from neuralfe.control.measurement import Measurement, Request, check_observable
from neuralfe.control.steered import Steered, is_steered
from neuralfe.control.step_error import StepError
from neuralfe.diagnostics.evidence import Comparison, Evidence
from neuralfe.diagnostics.weights import FEWEST_EFFECTIVE, MISSED
from neuralfe.errors import InputError, one_of, whole
from neuralfe.estimators.averages import Observable
from neuralfe.estimators.bennett import bennett
from neuralfe.estimators.tail import LARGEST_UNSEEN, unseen_fraction
from neuralfe.estimators.weights import mean_weight, mean_weight_and_tail
from neuralfe.mcmc.exploration import Exploration, explore
from neuralfe.mcmc.settling import settled
from neuralfe.result import Array, Estimate, Profile, Record, WeightedSamples
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.problem import Problem

USUAL_PATHS = 100_000
_AUDIT_CHAINS = 1024
_MOST_DEATHS = 0.05  # Of reverse paths, for a profile from the weights on the way.
_EVEN_WEIGHTS = 0.5
_AGAINST_ANNEALING = (
    "One of the two misses a region that matters, or the starts are not in equilibrium. Give free_energy() more time, "
    "or compare with a long anneal()."
)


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
    return Request(None if paths is None else whole("paths", paths, 2 * run.ranks.size), weight == "paper", observable)


def measurement(sampler: Sampler, exploration: Exploration, request: Request) -> Measurement:
    return (Steered if is_steered(sampler) else Measurement)(sampler, exploration, request)


def measure(
    sampler: Sampler, exploration: Exploration, budget: Budget, request: Request, method: str | None = None
) -> Evidence:
    found, clock = measurement(sampler, exploration, request), budget.of(None)
    biased = request.paper_weight and sampler.kernel.default_weight == "paper"
    found.collect(budget.part(0.65) if biased else budget)
    evidence = both_ways(found, StepError(found, budget) if biased else None, method)
    timed = {} if exploration.run.seconds is None else {"estimate_seconds": clock.elapsed}
    return replace(evidence, diagnostics={**evidence.diagnostics, **timed})


def both_ways(found: Measurement, step_error: StepError | None = None, method: str | None = None) -> Evidence:
    """With the reverse paths, the profile, and the estimates that the result must agree with."""
    exploration, forward, reverse = found.exploration, found.forward, found.reverse if found.reverse.count else None
    evidence = forward_only(found, method or found.sampler.description, step_error)
    exact_start = exploration.exact_start and not found.request.paper_weight
    others, figures = against_reverse(evidence, exact_start) if reverse else ([], {})
    exact = found.other
    if found.request.paper_weight and exact.ess > 4 * FEWEST_EFFECTIVE and not exact.pareto_k > 0.5:
        unbiased = mean_weight(exact, reverse if reverse is not None and reverse.deaths.any() else None)
        meaning = "The paper's weight is biased at this step size. Use more steps."
        others.append(Comparison("the exact weight", unbiased, meaning))
    # Even weights both ways tie a sampler to both sets of samples, and then annealing's error is the likelier one.
    if reverse is not None and max(forward.weight_sd[-1], reverse.weight_sd[-1]) < _EVEN_WEIGHTS:
        others += settled(exploration, evidence.estimate, partial(_samples, found))
    else:
        others.append(against_annealing(exploration, exact_start))
    profile, of_profile = _profile(found, evidence)
    if (missed := of_profile.get("missed_channel")) is not None:
        figures["missed_on_the_way"] = missed[0]
    return replace(
        evidence,
        comparisons=others,
        running=found.running,
        fields={**evidence.fields, "profile": profile},
        diagnostics={**evidence.diagnostics, **figures},
        **of_profile,
    )


def against_annealing(exploration: Exploration, exact: bool = False) -> Comparison:
    """From an `exact` start, missed paths can only raise ΔF, so annealing proves something only by being lower."""
    return Comparison("annealing", exploration.route.end, _AGAINST_ANNEALING, -int(exact))


def _samples(found: Measurement, end: int) -> Tensor:
    """Where the paths begin; or where they end, drawn by their weights."""
    chains = found.exploration.ends[end]
    if not end:
        return chains.x
    x, log_weights = (torch.cat(parts).to(chains.x.device) for parts in zip(*found.ends, strict=True))
    picks = torch.multinomial(log_weights.softmax(0), len(chains), True, generator=chains.generator)
    return chains.system.flatten(x[picks]).to(chains.x)


def against_reverse(evidence: Evidence, exact_start: bool) -> tuple[list[Comparison], dict[str, Any]]:
    """Bennett's ratio and the reverse estimate, with figures of the two directions."""
    forward, reverse, delta_f = evidence.forward, evidence.reverse, evidence.sampled.delta_f
    if forward is None or reverse is None or not math.isfinite(delta_f):
        return [], {}
    labels = [None if sums.independent else sums.kept_groups for sums in (forward, reverse)]
    both, alive = bennett(-forward.kept, -reverse.kept, *labels), forward.kept[forward.kept > -np.inf]
    figures = {
        "overlap": both.overlap,
        "unseen_share": unseen_fraction(forward.largest[-1], -reverse.kept),
        "reverse_paths": reverse.count,
        "reverse_weight_sd": float(reverse.weight_sd[-1]),
        "reverse_survival": reverse.survival[0],
        "dissipation": (-alive.mean() - delta_f) / evidence.beta if len(alive) else math.nan,
    }
    # Paths from an exact start owe nothing to chains, and can only miss upwards: a slightly higher ratio is the chains'
    # lag. Reverse weights may have a heavy tail while the forward ones are fine, and count only where they have none.
    lagging = exact_start and 0 < both.delta_f - delta_f < LARGEST_UNSEEN
    light, backwards = reverse.ess > 4 * FEWEST_EFFECTIVE and not reverse.pareto_k > 0.5, mean_weight(reverse, forward)
    # n paths leave about 1/n of their law unseen, which their scatter cannot show. That rules where weights are even.
    of_both = math.hypot(both.stderr, 1 / len(forward.kept), 1 / len(reverse.kept))
    of_reverse = math.hypot(backwards.stderr, 1 / reverse.count)
    return [
        Comparison("Bennett's ratio", Estimate(both.delta_f, of_both), None if lagging else MISSED),
        Comparison("the reverse direction", Estimate(-backwards.delta_f, of_reverse), MISSED if light else None),
    ], figures


def forward_only(found: Measurement, method: str, step_error: StepError | None) -> Evidence:
    """The mean weight, and all that describes the paths."""
    sampler, exploration, forward, beta = found.sampler, found.exploration, found.forward, found.sampler.system.beta
    reverse, physical = found.reverse if found.reverse.count else None, sampler.kind == "physical"
    average, (sampled, unreached) = found.mean.average(forward.independent), mean_weight_and_tail(forward, reverse)
    living, log_weight, work, girsanov = found.totals
    with np.errstate(invalid="ignore"):
        phi, mean_work = -log_weight / living / beta, work / living
    diagnostics = {
        "ess": forward.ess,
        "pareto_k": forward.pareto_k,
        "largest_weight_share": float(forward.largest_fraction[-1]),
        "survival": forward.survival[0],
        "heat": exploration.heat,
        "steps": sampler.steps,
        "compiled": found.compiled,
        "phi": float(phi),
    }
    diagnostics |= {"kl": 0.0 if math.isnan(girsanov) else float(-girsanov / living)} if physical else {}
    diagnostics |= {} if step_error is None else {"step_error": step_error.size / beta}
    x, log_weights = (torch.cat(parts) for parts in zip(*found.ends, strict=True))
    works = np.concatenate(found.works) if physical and found.works else None
    return Evidence(
        sampled=sampled,
        freedom=math.inf if forward.independent else max((forward.counts > 0).sum() - 1, 1),
        unreached=unreached,
        forward=forward,
        reverse=reverse,
        diagnostics=diagnostics,
        fields={
            "method": method,
            "paths": forward.count,
            "ess_fraction": forward.ess / forward.count,
            "weight_sd": float(forward.weight_sd[-1]),
            "mean_work": float(mean_work) if physical and math.isfinite(mean_work) else None,
            "average": average if step_error is None else step_error.widened(average),
            "samples": WeightedSamples(x, log_weights.softmax(0)),
            "record": Record(
                -forward.kept / beta,
                None if reverse is None else reverse.kept / beta,
                works,
                np.array(found.running) / [1, beta, beta],
                is_work=physical and sampler.control is None and not sampler.moves_start,
            ),
            "sampler": sampler,
        },
        **exploration.seen(found.energy_size),
        **({} if step_error is None else step_error.seen(beta)),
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


def _profile(found: Measurement, evidence: Evidence) -> tuple[Profile, dict[str, Any]]:
    """With the evidence for its checks. From the weights on the way; or from annealing, where the paths do not pass
    through the states between.
    """
    exploration, kernel, beta = found.exploration, found.sampler.kernel, evidence.beta
    if not kernel.has_profile or found.reverse.deaths.sum() > _MOST_DEATHS * found.reverse.count:
        return exploration.profile(), {}
    at = kernel.lams[[0, *found.intermediates]].double().cpu().numpy()
    at[[0, -1]] = exploration.system.between.numpy()
    # An intermediate node's weights may be heavy-tailed where the whole path's are tame, so its error is widened as its
    # ESS falls.
    log_mean, stderr, tail_error = found.at_intermediates()
    lost, doubt = _losses_at_intermediates(found)
    errors = np.hypot(np.hypot(stderr, tail_error) * (1 + 100 * stderr**2), np.hypot(doubt, evidence.discretisation))
    errors[-1] = evidence.estimate.stderr
    profile = Profile(at, np.append(0.0, -log_mean - lost) / beta, np.append(0.0, errors) / beta)
    if not exploration.system.wants_profile:
        return profile, {}
    if (missed := missed_channel(found, lost)) is None:
        return profile, {"profile": profile}
    # A part that is missing within the profile's own error only widens it.
    beyond_error = missed[0] > 2 * profile.stderr[missed[1]] * beta
    profile.stderr[1:-1] = np.hypot(profile.stderr[1:-1], math.log1p(-min(missed[0], 0.99)) / beta)
    return profile, {"profile": profile, "missed_channel": missed if beyond_error else None}
