"""Learned Langevin steps that follow λ through every state on the way."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neuralfe.dynamics.transport import GuidedKernel
from neuralfe.geometry.matrices import axis_widths
from neuralfe.result import Array
from neuralfe.samplers.kinds.base import Explored, Kind, Sizes, Stage
from neuralfe.samplers.networks import NeuralSteering, Standardise, with_control
from neuralfe.systems.problem import Problem


class Guided(Kind[GuidedKernel]):
    stages: tuple[Stage, ...] = (Stage("train", 1.0, 800, 5e-3, 64),)
    transition = GuidedKernel

    def steps(self, explored: Explored) -> int:
        return 32

    def settings(self, explored: Explored, steps: int) -> dict[str, Any]:
        return {"persistence": 0.9 if explored.system.geometry().symmetric else 0.0}

    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> GuidedKernel:
        isotropic = system.geometry().constrained
        steering = NeuralSteering(system.dim, sizes.width, sizes.steps, Standardise(system), isotropic)
        return self.transition(system, sizes.steps, sizes.persistence, with_control(system, steering, control))

    def adapt(self, kernel: GuidedKernel, explored: Explored, first: Tensor, last: Tensor) -> None:
        """Steps as long as those of the Markov chains."""
        kernel.scale.copy_(0.7 * torch.minimum(*(end.step * axis_widths(end.geometry.scale) for end in explored.ends)))
        if kernel.geometry.constrained:
            self.shorten(kernel, explored)
        else:
            leg = explored.leg
            length = leg.lengths / max(leg.lengths[-1], 1e-12) + 0.25 * leg.fractions
            self.schedule(
                kernel, explored, np.interp(np.linspace(0, length[-1], kernel.steps + 1), length, leg.fractions)
            )

    def shorten(self, kernel: GuidedKernel, explored: Explored) -> None:
        """On level sets: adapts the steps to their curvature."""

    def schedule(self, kernel: GuidedKernel, explored: Explored, fractions: Array) -> None:
        """Elsewhere: puts the nodes at `fractions` of the way, which crowd where the state changes fast."""
        kernel.lams.copy_(explored.system.route(torch.as_tensor(fractions)))
