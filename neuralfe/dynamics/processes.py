"""Chooses the kernel that follows a system's physical process."""

from torch import nn

from neuralfe.dynamics.constrained import ConstrainedKernel
from neuralfe.dynamics.driven import DrivenKernel
from neuralfe.dynamics.functional import FunctionalKernel
from neuralfe.dynamics.general import Escort, GeneralKernel
from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.dynamics.plain import PlainKernel
from neuralfe.dynamics.wandering import FluctuationKernel, NoisyKernel, SpreadStart
from neuralfe.errors import InputError
from neuralfe.systems.alchemical import System
from neuralfe.systems.coordinate import CoordinateSystem
from neuralfe.systems.functional import PathFunctional
from neuralfe.systems.problem import Problem
from neuralfe.systems.random_protocols import NoisyProtocol


def physical_kernel(
    system: Problem, steps: int, control: nn.Module | None = None, escort: Escort | None = None
) -> PhysicalKernel:
    """`steps` equal steps of the process that the system's protocol, sigma and flux define, pushed by `control`."""
    if isinstance(system, PathFunctional):
        return FunctionalKernel(system, control)
    if isinstance(system, CoordinateSystem):
        if escort is not None:
            raise InputError("The escorted equality is one of the alchemical case. On level sets, train a control.")
        return ConstrainedKernel(system, steps, control)
    assert isinstance(system, System)
    if isinstance(system.protocol, NoisyProtocol) and control is None:
        return NoisyKernel(system, steps, escort)
    if system.sigma is None and system.flux is None and escort is None:
        return PlainKernel(system, steps) if control is None else PhysicalKernel(system, steps, control)
    return GeneralKernel(system, steps, control, escort)


def fluctuation_kernel(system: Problem) -> type[SpreadStart]:
    """The kernel of the fluctuation theorem, under which each path has its own λ."""
    return DrivenKernel if isinstance(system, CoordinateSystem) else FluctuationKernel
