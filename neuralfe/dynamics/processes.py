"""Chooses the kernel that follows a system's physical process."""

from torch import nn

from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.systems.problem import Problem


def physical_kernel(system: Problem, steps: int, control: nn.Module | None = None) -> PhysicalKernel:
    """`steps` equal steps of the process that the system's protocol, sigma and flux define, pushed by `control`."""
    return PhysicalKernel(system, steps, control)
