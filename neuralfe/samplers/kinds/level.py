"""Learned overdamped steps from one level set to the next, and how long a step on a level set may be."""

import math

import torch

from neuralfe.dynamics.level_transport import LARGEST_SD, LevelKernel
from neuralfe.dynamics.transport import GuidedKernel
from neuralfe.geometry.euclidean import Geometry
from neuralfe.runtime.noise import normal
from neuralfe.samplers.kinds.base import Explored, Stage
from neuralfe.samplers.kinds.guided import Guided
from neuralfe.systems.problem import Problem

_TESTED = 512  # Chains at each of five level sets.


class Level(Guided):
    stages = (Stage("train", 1.0, 800, 6e-3, 64, parts=16, passes=2),)
    transition = LevelKernel

    def replaces_guided(self, system: Problem, own_control: bool) -> bool:
        return system.geometry().constrained and not system.geometry().symmetric

    def steps(self, explored: Explored) -> int:
        """About one step for each unit of thermodynamic length, over which the state moves by its own width."""
        return explored.run.ranks.agree(min(16 * max(math.ceil(explored.leg.lengths[-1] / 20), 1), 128))

    def shorten(self, kernel: GuidedKernel, explored: Explored) -> None:
        # One noise scale serves a whole tangent space, so as that turns, slight differences between axes only scatter.
        usual = kernel.scale.median()
        kernel.scale.copy_(torch.where((kernel.scale / usual).log().abs() < math.log(2), usual, kernel.scale))
        kernel.scale *= min(safe_sd(kernel.geometry, explored, LARGEST_SD) / LARGEST_SD, 1.0)


@torch.no_grad()
def safe_sd(geometry: Geometry, explored: Explored, largest: float) -> float:
    """The SD of a tangent step, `largest` at most, at which hardly any projection fails.

    Failures are too rare to count there, so steps half as long again are tried, of which one in a hundred may fail.
    """
    run, stops, sd = explored.run, explored.leg.stops, largest
    for chains in (*explored.ends, *stops[len(stops) // 4 - 1 : -1 : max(len(stops) // 4, 1)]):
        state = geometry.evaluate(chains.x[:_TESTED], chains.node)
        noise = 1.5 * geometry.tangent(state, normal(state["x"].shape, state["x"], run.stream("safe steps")))
        while sd > 1e-3 * largest:
            failed = geometry.move(state, sd * noise, chains.node, chains.node)[2]
            if failed is None or failed.float().mean() <= 0.01:
                break
            sd *= 0.8
    return sd
