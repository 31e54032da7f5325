"""Samplers that join the two ends directly: by a normalizing flow, or by a learned diffusion."""

import math

import torch
from torch import Tensor, nn

from neuralfe.dynamics.kernel import Switch
from neuralfe.dynamics.transport import BridgeKernel
from neuralfe.geometry.euclidean import Geometry, transform
from neuralfe.samplers.frames import LARGEST_DENSE
from neuralfe.samplers.kinds.base import Explored, Kind, Sizes, Stage
from neuralfe.samplers.networks import NeuralSteering, with_control
from neuralfe.systems.problem import Problem


class Flow(Kind[Switch]):
    stages = (Stage("fit", 0.2, 300, 5e-3, 512, "cross-entropy"), Stage("polish", 1.0, 1200, 3e-3, 512))

    def steps(self, explored: Explored) -> int:
        return 1

    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> Switch:
        return Switch(system)


class Bridge(Kind[BridgeKernel]):
    stages = (Stage("fit", 0.6, 2500, 4e-3, 0, losses="bridges"), Stage("polish", 1.0, 600, 1.5e-3, 128))

    def steps(self, explored: Explored) -> int:
        return 16 if explored.system.dim <= 2 else 32 if explored.system.dim <= 8 else 64

    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> BridgeKernel:
        steering = NeuralSteering(system.dim, sizes.width, sizes.steps, None, isotropic=False)
        return BridgeKernel(system, sizes.steps, system.dim <= LARGEST_DENSE, with_control(system, steering, control))

    def adapt(self, kernel: BridgeKernel, explored: Explored, first: Tensor, last: Tensor) -> None:
        centres = torch.stack([x.double().mean(0) for x in (first, last)])
        matrices = torch.stack([_root_covariance(x.double()) for x in (first, last)])
        closest = []
        for end, chains in enumerate(explored.ends):
            gradient = Geometry(explored.system).evaluate(chains.x, chains.node)["force"].double()
            stiffness = transform(gradient, matrices[end], transposed=True).square().mean(0).max()
            # Steps shrink towards an end until they resolve its narrowest well.
            closest.append(1e-3 if explored.met_wall else min(max(0.5 / float(stiffness), 1e-4), 1.0))
        early, late = closest
        odds = torch.linspace(math.log(early / (1 + late)), math.log((1 + early) / late), kernel.steps + 1).double()
        times = odds.sigmoid() * (1 + early + late) - early
        times[0], times[-1] = 0.0, 1.0
        kernel.adapt(times, centres, matrices)


def _root_covariance(x: Tensor) -> Tensor:
    """A matrix that colours white noise like the samples, and keeps to their axes as far as it can."""
    spread = x.std(0)
    if x.shape[1] > LARGEST_DENSE:
        return spread
    y = (x - x.mean(0)) / spread
    values, vectors = torch.linalg.eigh(y.T @ y / len(y))
    return spread[:, None] * ((vectors * values.clamp(min=1e-12).sqrt()) @ vectors.T)
