"""How many steps to take between level sets, and how long they may be."""

import math

import torch

from neuralfe.geometry.euclidean import Geometry
from neuralfe.runtime.noise import normal
from neuralfe.smc.exploration import Exploration

_TESTED = 512  # Chains at each of five level sets.


def level_steps(exploration: Exploration) -> int:
    """About one step for each unit of thermodynamic length, over which the state moves by its own width."""
    return exploration.run.ranks.agree(min(16 * max(math.ceil(exploration.leg.lengths[-1] / 20), 1), 128))


@torch.no_grad()
def safe_sd(geometry: Geometry, exploration: Exploration, largest: float) -> float:
    """The SD of a tangent step, `largest` at most, at which hardly any projection fails.

    Failures are too rare to count there, so steps half as long again are tried, of which one in a hundred may fail.
    """
    run, stops, sd = exploration.run, exploration.leg.stops, largest
    for chains in (*exploration.ends, *stops[len(stops) // 4 - 1 : -1 : max(len(stops) // 4, 1)]):
        state = geometry.evaluate(chains.x[:_TESTED], chains.node)
        noise = 1.5 * geometry.tangent(state, normal(state["x"].shape, state["x"], run.stream("safe steps")))
        while sd > 1e-3 * largest:
            failed = geometry.move(state, sd * noise, chains.node, chains.node)[2]
            run.evaluations += len(noise)
            if failed is None or failed.float().mean() <= 0.01:
                break
            sd *= 0.8
    return sd
