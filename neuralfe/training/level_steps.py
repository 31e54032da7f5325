"""How many steps to take between level sets, and how long they may be."""

import math

import torch

from neuralfe.dynamics.space import Space
from neuralfe.equilibrium.scout import Survey
from neuralfe.runtime.noise import normal

_TESTED = 512  # Walkers at each of five level sets.


def level_steps(survey: Survey) -> int:
    """About one step for each unit of thermodynamic length, over which the state moves by its own width."""
    return survey.run.team.agree(min(16 * max(math.ceil(survey.leg.lengths[-1] / 20), 1), 128))


@torch.no_grad()
def safe_sd(space: Space, survey: Survey, largest: float) -> float:
    """The SD of a tangent step, `largest` at most, at which hardly any projection fails.

    Failures are too rare to count there, so steps half as long again are tried, of which one in a hundred may fail.
    """
    run, stops, sd = survey.run, survey.leg.stops, largest
    for walkers in (*survey.ends, *stops[len(stops) // 4 - 1 : -1 : max(len(stops) // 4, 1)]):
        state = space.evaluate(walkers.x[:_TESTED], walkers.node)
        noise = 1.5 * space.tangent(state, normal(state["x"].shape, state["x"], run.stream("safe steps")))
        while sd > 1e-3 * largest:
            failed = space.move(state, sd * noise, walkers.node, walkers.node)[2]
            run.evaluations += len(noise)
            if failed is None or failed.float().mean() <= 0.01:
                break
            sd *= 0.8
    return sd
