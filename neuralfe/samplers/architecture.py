"""Builds a sampler from plain values, so that a checkpoint needs nothing but those and its tensors."""

from dataclasses import asdict, dataclass

from torch import nn

from neuralfe.dynamics.kernel import Kernel, Switch
from neuralfe.dynamics.level_transport import LevelKernel
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.dynamics.transport import BridgeKernel, GuidedKernel, Steering
from neuralfe.dynamics.underdamped import UnderdampedKernel
from neuralfe.errors import InputError, one_of, whole
from neuralfe.samplers.equivariant import EquivariantControl, EquivariantEscort, pair_species
from neuralfe.samplers.escort import LearnedEscort
from neuralfe.samplers.frames import LARGEST_DENSE
from neuralfe.samplers.level_maps import LEVEL_MAPS
from neuralfe.samplers.maps import START_MAPS
from neuralfe.samplers.networks import NeuralControl, NeuralSteering, Standardise, SteeringWithControl
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.problem import Problem


@dataclass(frozen=True)
class Architecture:
    kernel: str  # A key of KERNELS.
    steps: int
    width: int
    start_map: str = "identity"
    persistence: float = 0.0
    own_control: bool = False  # The user's module, which a checkpoint cannot rebuild.

    def __post_init__(self) -> None:
        one_of("kernel", self.kernel, KERNELS)
        one_of("start_map", self.start_map, START_MAPS)
        whole("steps", self.steps, 1)
        whole("width", self.width, 1)

    def build(self, system: Problem, control: nn.Module | None = None) -> Sampler:
        """A sampler whose scales and parameters are still placeholders."""
        kernel = KERNELS[self.kernel](self, system, control)
        kind = "physical" if self.kernel in ("physical", "escort") else "transport"
        maps = LEVEL_MAPS if system.geometry().constrained else START_MAPS
        sampler = Sampler(kernel, maps[self.start_map](system), kind)
        sampler.architecture = asdict(self)
        return sampler


def _control(plan: Architecture, system: Problem, outputs: int) -> nn.Module:
    if system.sigma is None and pair_species(system) is not None:
        return EquivariantControl(system)
    return NeuralControl(system, plan.width, outputs)


def _physical(plan: Architecture, system: Problem, control: nn.Module | None) -> Kernel:
    if control is None:
        control = _control(plan, system, physical_kernel(system, 1).control_size)
    return physical_kernel(system, plan.steps, control)


def _escort(plan: Architecture, system: Problem, control: nn.Module | None) -> Kernel:
    network = _control(plan, system, system.dim) if control is None else control
    return physical_kernel(system, plan.steps, escort=LearnedEscort(network))


def _switch(plan: Architecture, system: Problem, control: nn.Module | None) -> Kernel:
    return Switch(system)


def _bridge(plan: Architecture, system: Problem, control: nn.Module | None) -> Kernel:
    steering = NeuralSteering(system.dim, plan.width, plan.steps, None, isotropic=False)
    return BridgeKernel(system, plan.steps, system.dim <= LARGEST_DENSE, _with_control(system, steering, control))


def _guided(plan: Architecture, system: Problem, control: nn.Module | None) -> Kernel:
    isotropic = system.geometry().constrained
    steering = NeuralSteering(system.dim, plan.width, plan.steps, Standardise(system), isotropic)
    kind = LevelKernel if plan.kernel == "level" else GuidedKernel
    return kind(system, plan.steps, plan.persistence, _with_control(system, steering, control))


def _pairs(plan: Architecture, system: Problem, control: nn.Module | None) -> Kernel:
    return UnderdampedKernel(system, plan.steps, plan.persistence, EquivariantEscort(system))


def _rotors(plan: Architecture, system: Problem, control: nn.Module | None) -> Kernel:
    if system.steering is None:
        raise InputError("This sampler steers a molecule's rotors, and the system has none. Give its own system.")
    return UnderdampedKernel(system, plan.steps, plan.persistence, system.steering(system))


def _with_control(system: Problem, steering: Steering, control: nn.Module | None) -> Steering:
    return steering if control is None else SteeringWithControl(system, steering, control)


KERNELS = {
    "physical": _physical,
    "escort": _escort,
    "switch": _switch,
    "bridge": _bridge,
    "guided": _guided,
    "level": _guided,
    "pairs": _pairs,
    "rotors": _rotors,
}
