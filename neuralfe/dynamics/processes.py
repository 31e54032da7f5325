"""Chooses the kernel that follows a system's physical process."""

from torch import nn

from neuralfe.dynamics.constrained import ConstrainedKernel
from neuralfe.dynamics.general import GeneralKernel
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.systems.alchemical import System
from neuralfe.systems.coordinate import CoordinateSystem
from neuralfe.systems.problem import Problem


def physical_kernel(system: Problem, steps: int, control: nn.Module | None = None) -> PhysicalKernel:
    """`steps` equal steps of the process that the system's protocol, sigma and flux define, pushed by `control`."""
    if isinstance(system, CoordinateSystem):
        return ConstrainedKernel(system, steps, control)
    if isinstance(system, System) and not (system.sigma is None and system.flux is None):
        return GeneralKernel(system, steps, control)
    return PhysicalKernel(system, steps, control)
