"""Settles a disagreement between an exploration and a sharper estimate, by one more leg of annealing."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from neuralfe.diagnostics.evidence import Comparison
from neuralfe.estimators.populations import PopulationEstimate, agree
from neuralfe.mcmc.chains import GROUPS
from neuralfe.mcmc.exploration import Exploration
from neuralfe.mcmc.tempering import anneal_leg
from neuralfe.result import Estimate
from neuralfe.runtime.budget import EvaluationsSpentError

_MISSED = "Annealing reaches a part of a state that the estimate misses. Give more time."


@torch.no_grad()
def settled(exploration: Exploration, estimate: Estimate, samples: Callable[[int], Tensor]) -> list[Comparison]:
    """What `estimate` must agree with. `samples(end)` are those that it rests on, (count, dim).

    From samples in equilibrium, annealing's Z is unbiased, so it is rarely much too large: a forward leg can show that
    ΔF is lower than the estimate, and a reverse leg that it is higher (Grosse, Ghahramani and Adams, arXiv:1511.02543).
    The leg that could prove the estimate wrong is run, once. The disagreement stands if the evaluations do not allow
    that; if it is about a well that only heat finds; or if annealing was lower, and the leg cannot rule its value out.
    """
    annealed, direct = exploration.route.end, exploration.direct.end
    unsettled = [Comparison("annealing", annealed, _MISSED)]
    # A hurried hot leg errs upwards on the way there and downwards on the way back, so heat rules out nothing between.
    nearest = min(max(estimate.delta_f, annealed.delta_f), annealed.delta_f + exploration.route.loss)
    by_heat = not agree(annealed, direct) and agree(direct, estimate)
    by_heat = by_heat and not agree(Estimate(nearest, annealed.stderr), estimate)
    if agree(annealed, estimate) or by_heat or not math.isfinite(estimate.delta_f):
        return unsettled
    end = int(annealed.delta_f > estimate.delta_f)
    try:
        bound = exploration.bounds[end] = exploration.bounds.get(end) or _bound(exploration, end, samples)
    except EvaluationsSpentError:
        return unsettled
    if not (end or bound.delta_f - annealed.delta_f > 2 * math.hypot(bound.stderr, annealed.stderr)):
        return unsettled
    name, side = ("reverse annealing, a lower bound", 1) if end else ("annealing, an upper bound", -1)
    return [Comparison("annealing", annealed), Comparison(name, bound, _MISSED, side)]


def _bound(exploration: Exploration, end: int, samples: Callable[[int], Tensor]) -> Estimate:
    """ΔF by a leg from that `end` to the other."""
    system, chains, budget = exploration.system, exploration.first, exploration.run.budget
    if end or not exploration.exact_start:
        x = samples(end)
        x = x.repeat(math.ceil(2 * GROUPS / len(x)), 1)
        chains = exploration.ends[end].moved_to(system, system.between[end], x, "settling")
    budget = budget.of(budget.left and max(budget.left, exploration.leg_effort))
    leg = anneal_leg(chains, (end, 1), (1 - end, 1), budget, exploration.fineness)
    found = PopulationEstimate.along(np.array([0.0, 1.0]), leg.log_z).end
    # So many chains cannot see a part of Z below about one in their number, however even their weights are.
    return Estimate(-found.delta_f if end else found.delta_f, math.hypot(found.stderr, 1 / len(chains)))
