"""The system's own process, with a control or an escort."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neuralfe.dynamics.engine import Observer
from neuralfe.dynamics.functional import FunctionalKernel
from neuralfe.dynamics.kernel import rows
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.runtime.noise import normal
from neuralfe.samplers.axis_control import AxisControl
from neuralfe.samplers.equivariant import EquivariantControl, pair_species
from neuralfe.samplers.escort import LearnedEscort
from neuralfe.samplers.kinds.base import Explored, Kind, Sizes, Stage
from neuralfe.samplers.kinds.level import safe_sd
from neuralfe.samplers.moving_control import FirstGuess, MovingControl
from neuralfe.samplers.networks import NeuralControl
from neuralfe.systems.functional import PathFunctional
from neuralfe.systems.problem import Problem

_TAME = 0.3  # Of the variance that the exact log-weight adds, in the bulk of steps. Their tails make it about 1.
_LARGEST_LEVEL_MAP = 16  # Dimensions, unless the user asks for a map.


class Physical(Kind[PhysicalKernel]):
    family = "physical"
    stages: tuple[Stage, ...] = (Stage("train", 1.0, 600, 7e-3, 128, passes=3, losses="girsanov"),)

    def steps(self, explored: Explored) -> int:
        system, stable = explored.system, stable_steps(explored, 64, 1024)
        if physical_kernel(system, 1).default_weight == "exact":
            return stable
        # Where σ varies the exact weight needs short steps. The paper's is checked against steps twice as long.
        many = max(stable, 256)
        return many if exact_weight_serves(explored, physical_kernel(system, many)) else 2 * stable

    def settings(self, explored: Explored, steps: int) -> dict[str, Any]:
        exact = exact_weight_serves(explored, physical_kernel(explored.system, steps))
        return control_sizes(explored.system) | {"weight": "exact" if exact else ""}

    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> PhysicalKernel:
        if control is None:
            control = _network(sizes, system, physical_kernel(system, 1).control_size)
        kernel = physical_kernel(system, sizes.steps, control)
        kernel.default_weight = sizes.weight or kernel.default_weight
        return kernel

    def adapt(self, kernel: PhysicalKernel, explored: Explored, first: Tensor, last: Tensor) -> None:
        if isinstance(kernel.control, AxisControl):
            kernel.control.adapt(torch.cat([first, last]), kernel.times[-1] / 2)

    def stand_in(self, kernel: PhysicalKernel, explored: Explored) -> PhysicalKernel:
        """Where σ varies, the paper's weight is the less noisy, and its best control can be learned in fewer steps."""
        if physical_kernel(kernel.system, 1).default_weight == "paper":
            kernel = copy.copy(kernel)
            kernel.default_weight = "paper"
            stable = explored.run.ranks.agree(max(2 * _stiff_steps(explored, kernel), 128))
            while kernel.steps >= stable:
                kernel = kernel.coarsened()
        return kernel

    def observers(self, kernel: PhysicalKernel) -> list[Observer]:
        return [FirstGuess(kernel, kernel.control)] if isinstance(kernel.control, MovingControl) else []


class Functional(Physical):
    """A control for a `PathFunctional`, whose sizes and starting values come from heated paths."""

    stages = (
        Stage("cool", 0.5, 600, 1.5e-2, 64, passes=2, losses="cooling", least_rate=1.0),
        Stage("train", 1.0, 600, 1e-2, 64, passes=2, losses="girsanov"),
    )

    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> PhysicalKernel:
        assert isinstance(system, PathFunctional)
        return FunctionalKernel(system, _network(sizes, system, system.dim) if control is None else control, True)


class Escorted(Kind[PhysicalKernel]):
    family = "physical"
    stages = (Stage("train", 1.0, 600, 5e-3, 64),)

    def steps(self, explored: Explored) -> int:
        return stable_steps(explored, 64, 1024)

    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> PhysicalKernel:
        network = _network(sizes, system, system.dim) if control is None else control
        return physical_kernel(system, sizes.steps, escort=LearnedEscort(network))


def control_sizes(system: Problem) -> dict[str, Any]:
    """The fields of `Sizes` that choose the built-in control. One along axes needs free ones, with equal noise."""
    geometry = system.geometry()
    free = geometry.euclidean and not geometry.drifts and system.sigma is None and system.bounds is None
    return {"knots": 0 if geometry.drifts else 65, "axis_width": free * (32 if system.dim <= 3 else 12)}


def usual_start_map(system: Problem) -> str:
    """No map respects a symmetry. One of a level set needs its whole Jacobian, and positions that stay put."""
    geometry = system.geometry()
    return "flow" if geometry.euclidean or (not geometry.drifts and system.dim <= _LARGEST_LEVEL_MAP) else "identity"


@torch.no_grad()
def exact_weight_serves(explored: Explored, kernel: PhysicalKernel) -> bool:
    """Whether to prefer the exact weight on level sets although σ varies, judged by one step from each end.

    Projections that fail bias the paper's weight against its time step, so that halving the steps may show neither.
    """
    if kernel.default_weight == "exact" or not explored.system.geometry().constrained:
        return False
    kernel, variance = kernel.to(explored.run.device), 0.0
    for chains, order in zip(explored.ends, ((0, 1), (-1, -2)), strict=True):
        here, there = (rows(kernel.nodes(), index) for index in order)
        state = kernel.begin(chains.x, here, None, order[0] < 0)
        reached = kernel.step(
            state, normal(chains.x.shape, chains.x, explored.run.stream("weight")), here, there, order[0] < 0
        )
        gap = reached["log_ratio"] + kernel.geometry.log_density(reached) - kernel.geometry.log_density(state)
        gap = (gap + kernel.system.beta * reached["work"]).abs().nan_to_num(math.inf)
        # A quantile, since the few steps that nearly fail would rule a mean.
        variance += kernel.steps * (float(gap.quantile(0.9, interpolation="lower")) / 1.645) ** 2 / 2
    return explored.run.ranks.agree(variance < _TAME)


def _network(sizes: Sizes, system: Problem, outputs: int) -> nn.Module:
    if system.sigma is None and pair_species(system) is not None:
        return EquivariantControl(system)
    if sizes.axis_width:
        return AxisControl(system, min(sizes.width, 64), sizes.knots, sizes.axis_width)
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
