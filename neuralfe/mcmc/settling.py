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
    The leg that could prove the estimate wrong is run. If the evaluations do not allow it, the disagreement stands.
    """
    annealed, system, run = exploration.route.end, exploration.system, exploration.run
    unsettled = [Comparison("annealing", annealed, _MISSED)]
    if agree(annealed, estimate) or not math.isfinite(estimate.delta_f):
        return unsettled
    end, chains = int(annealed.delta_f > estimate.delta_f), exploration.first
    budget = run.budget.of(run.budget.left and max(run.budget.left, exploration.leg_effort))
    try:
        if end or not exploration.exact_start:
            x = samples(end)
            x = x.repeat(math.ceil(2 * GROUPS / len(x)), 1)
            chains = exploration.ends[end].moved_to(system, system.between[end], x, "settling")
        leg = anneal_leg(chains, (end, 1), (1 - end, 1), budget, exploration.fineness)
    except EvaluationsSpentError:
        return unsettled
    found = PopulationEstimate.along(np.array([0.0, 1.0]), leg.log_z).end
    name, side = ("reverse annealing, a lower bound", 1) if end else ("annealing, an upper bound", -1)
    # So many chains cannot see a part of Z below about one in their number, however even their weights are.
    bound = Estimate(-side * found.delta_f, math.hypot(found.stderr, 1 / len(chains)))
    return [Comparison("annealing", annealed), Comparison(name, bound, _MISSED, side)]
