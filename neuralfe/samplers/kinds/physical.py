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

_LARGEST_LEVEL_MAP = 16  # Dimensions, unless the user asks for a map.


class Physical(Kind[PhysicalKernel]):
    family = "physical"
    stages = (Stage("train", 1.0, 600, 7e-3, 128, passes=3, losses="girsanov"),)

    def steps(self, explored: Explored) -> int:
        """The paper's weight is checked against steps twice as long, which must be stable too."""
        return stable_steps(explored, 64, 1024) * (1 + (physical_kernel(explored.system, 1).default_weight == "paper"))

    def settings(self, system: Problem) -> dict[str, Any]:
        return {"knots": 0 if system.geometry().drifts else 65}

    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> PhysicalKernel:
        if control is None:
            control = _network(sizes, system, physical_kernel(system, 1).control_size)
        return physical_kernel(system, sizes.steps, control)

    def stand_in(self, kernel: PhysicalKernel, explored: Explored) -> PhysicalKernel:
        """Under the paper's weight the best control hardly depends on the step, so it is learned in fewer."""
        if kernel.default_weight == "paper":
            stable = explored.run.ranks.agree(max(2 * _stiff_steps(explored, kernel), 128))
            while kernel.steps >= stable:
                kernel = kernel.coarsened()
        return kernel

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


def usual_start_map(system: Problem) -> str:
    """No map respects a symmetry. One of a level set needs its whole Jacobian, and positions that stay put."""
    geometry = system.geometry()
    return "flow" if geometry.euclidean or (not geometry.drifts and system.dim <= _LARGEST_LEVEL_MAP) else "identity"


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
    wanted = _stiff_steps(explored, kernel)
    if kernel.geometry.constrained:
        variance = 2 * system.duration / system.beta
        wanted = max(wanted, variance / safe_sd(kernel.geometry, explored, math.sqrt(variance / least)) ** 2 - 1)
    return explored.run.ranks.agree(min(max(math.ceil(wanted / 16) * 16, least), most))


@torch.no_grad()
def _stiff_steps(explored: Explored, kernel: PhysicalKernel) -> float:
    system = explored.system
    wanted = 4 * system.duration * max(kernel.stiffness(chains.x, end) for end, chains in enumerate(explored.ends))
    if pair_species(system) is None:
        return wanted
    # The mean stiffness misses rare collisions. The hardest one seen may push by 1.5 noise SDs.
    states = [kernel.geometry.evaluate(chains.x, chains.node) for chains in (explored.ends[0], *explored.leg.stops)]
    hardest = np.median([float(kernel.geometry.tangent(state, state["force"]).abs().max()) for state in states])
    return max(wanted, float(system.duration * hardest**2 / (2 * 1.5**2 * system.beta)))
