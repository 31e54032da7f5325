"""Builds a sampler from plain values, so that a checkpoint needs nothing but those and its tensors."""

from dataclasses import asdict, dataclass

from torch import nn

from neuralfe.errors import one_of, whole
from neuralfe.samplers.kinds import KINDS
from neuralfe.samplers.kinds.base import Sizes
from neuralfe.samplers.level_maps import LEVEL_MAPS
from neuralfe.samplers.maps import START_MAPS
from neuralfe.samplers.sampler import Sampler
from neuralfe.systems.problem import Problem


@dataclass(frozen=True)
class _Named:
    kernel: str  # A key of KINDS.


@dataclass(frozen=True)
class Architecture(Sizes, _Named):
    """A kind's name, followed by its sizes."""

    def __post_init__(self) -> None:
        one_of("kernel", self.kernel, KINDS)
        one_of("start_map", self.start_map, START_MAPS)
        whole("steps", self.steps, 1)
        whole("width", self.width, 1)
        one_of("weight", self.weight or "exact", ("exact", "paper"))
        whole("knots", self.knots, 0)
        whole("axis_width", self.axis_width, 0)

    def build(self, system: Problem, control: nn.Module | None = None) -> Sampler:
        """A sampler whose scales and parameters are still placeholders."""
        kind = KINDS[self.kernel]
        kernel = kind.kernel(self, system, control)
        maps = LEVEL_MAPS if kernel.geometry.constrained else START_MAPS
        sampler = Sampler(kernel, maps[self.start_map](system), kind.family)
        # Earlier releases read all but the samplers that need these.
        sampler.architecture = {
            name: value
            for name, value in asdict(self).items()
            if value or name not in ("knots", "weight", "axis_width")
        }
        return sampler
