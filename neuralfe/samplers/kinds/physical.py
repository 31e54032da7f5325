"""The system's own process, with a control or an escort."""

import math
from typing import Any

import numpy as np
import torch
from torch import nn

from neuralfe.dynamics.engine import Observer
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.samplers.equivariant import EquivariantControl, pair_species
from neuralfe.samplers.escort import LearnedEscort
from neuralfe.samplers.kinds.base import Explored, Kind, Sizes, Stage
from neuralfe.samplers.kinds.level import safe_sd
from neuralfe.samplers.moving_control import FirstGuess, MovingControl
from neuralfe.samplers.networks import NeuralControl
from neuralfe.systems.problem import Problem


class Physical(Kind[PhysicalKernel]):
    family = "physical"
    stages = (Stage("train", 1.0, 600, 7e-3, 128, passes=3, losses="girsanov"),)

    def steps(self, explored: Explored) -> int:
        return stable_steps(explored, 64, 1024)

    def settings(self, system: Problem) -> dict[str, Any]:
        return {"knots": 0 if system.geometry().drifts else 65}

    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> PhysicalKernel:
        if control is None:
            control = _network(sizes, system, physical_kernel(system, 1).control_size)
        return physical_kernel(system, sizes.steps, control)

    def observers(self, kernel: PhysicalKernel) -> list[Observer]:
        return [FirstGuess(kernel, kernel.control)] if isinstance(kernel.control, MovingControl) else []


class Escorted(Kind[PhysicalKernel]):
    family = "physical"
    stages = (Stage("train", 1.0, 600, 5e-3, 64),)

    def steps(self, explored: Explored) -> int:
        return stable_steps(explored, 64, 1024)

    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> PhysicalKernel:
        network = _network(sizes, system, system.dim) if control is None else control
        return physical_kernel(system, sizes.steps, escort=LearnedEscort(network))


def _network(sizes: Sizes, system: Problem, outputs: int) -> nn.Module:
    if system.sigma is None and pair_species(system) is not None:
        return EquivariantControl(system)
    if sizes.knots:
        return MovingControl(system, sizes.width, outputs, sizes.knots)
    return NeuralControl(system, sizes.width, outputs)


def stable_steps(explored: Explored, least: int, most: int, kernel: PhysicalKernel | None = None) -> int:
    """Enough Euler steps for the physical process: h·V″ ≤ 1/4 along every coordinate."""
    system = explored.system
    kernel = (kernel or physical_kernel(system, 1)).to(explored.run.device)
    wanted = 4 * system.duration * max(kernel.stiffness(chains.x, end) for end, chains in enumerate(explored.ends))
    if pair_species(system) is not None:
        wanted = max(wanted, _collision_steps(explored, kernel))
    if kernel.geometry.constrained:
        variance = 2 * system.duration / system.beta
        wanted = max(wanted, variance / safe_sd(kernel.geometry, explored, math.sqrt(variance / least)) ** 2 - 1)
    return explored.run.ranks.agree(min(max(math.ceil(wanted / 16) * 16, least), most))


@torch.no_grad()
def _collision_steps(explored: Explored, kernel: PhysicalKernel) -> float:
    """Enough Euler steps that the hardest collision seen pushes by 1.5 noise SDs. The mean stiffness misses those."""
    states = [kernel.geometry.evaluate(chains.x, chains.node) for chains in (explored.ends[0], *explored.leg.stops)]
    hardest = np.median([float(kernel.geometry.tangent(state, state["force"]).abs().max()) for state in states])
    return float(explored.system.duration * hardest**2 / (2 * 1.5**2 * explored.system.beta))
