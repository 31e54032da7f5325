"""What a kind of sampler must say about itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from torch import Tensor, nn

from neuralfe.dynamics.engine import Observer
from neuralfe.dynamics.kernel import Kernel
from neuralfe.runtime.run import Run
from neuralfe.systems.problem import Problem

Steps = TypeVar("Steps", bound=Kernel)


class Explored(Protocol):
    """What a kind reads of an `Exploration`, which lives in a higher layer."""

    @property
    def system(self) -> Problem: ...
    @property
    def run(self) -> Run: ...
    @property
    def ends(self) -> tuple[Any, Any]: ...
    @property
    def leg(self) -> Any: ...
    @property
    def direct(self) -> Any: ...
    @property
    def met_wall(self) -> bool: ...


@dataclass(frozen=True)
class Sizes:
    steps: int
    width: int
    start_map: str = "identity"
    persistence: float = 0.0
    own_control: bool = False  # The user's module, which a checkpoint cannot rebuild.
    knots: int = 0  # Times at which a physical control standardises x. With 0, one frame serves all times.
    axis_width: int = 0  # Of the network that a physical control has for each axis, if it has one.
    weight: str = ""  # The default weight, if it is not the kernel's own.


@dataclass(frozen=True)
class Stage:
    """One run of the training loop."""

    name: str
    fraction: float  # Of the time that is left.
    updates: int  # Where there is no clock.
    rate: float
    paths: int  # For one update.
    objective: str | None = None  # None stands for the user's choice.
    parts: int = 4  # This and `passes` are those of a `Batch`.
    passes: int = 1
    losses: str = "paths"  # How the objective is estimated: "paths", "bridges", "girsanov" or "cooling".
    least_rate: float = 0.002  # Over `rate`. A stage whose aim keeps moving needs more.
    with_profile: bool = False  # Whether the weights on the way count, even where no profile is wanted.
    trial_paths: int | None = None  # In a trial's batch, where the usual few would make a path look too costly.


class Kind(ABC, Generic[Steps]):
    """The sizes, the kernel, the starting values and the stages of one kind of sampler."""

    family = "transport"  # Or "physical", if it follows the system's own process.
    stages: tuple[Stage, ...]

    def replaces_guided(self, system: Problem, own_control: bool) -> bool:
        """Whether it serves this system better than plain guided steps do."""
        return False

    @abstractmethod
    def steps(self, explored: Explored) -> int:
        """How many it takes unless the user says."""

    def settings(self, explored: Explored, steps: int) -> dict[str, Any]:
        """Further fields of its `Sizes`."""
        return {}

    @abstractmethod
    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> Steps:
        """With placeholders for scales and parameters. `control` is the user's module."""

    def adapt(self, kernel: Steps, explored: Explored, first: Tensor, last: Tensor) -> None:
        """Sets starting values. `first` and `last` are flat samples of the two ends."""

    def stand_in(self, kernel: Steps, explored: Explored) -> Steps:
        """The kernel to train: this one, or a cheaper one with the same parameters."""
        return kernel

    def observers(self, kernel: Steps) -> list[Observer]:
        """Any that set further starting values from one batch of reverse paths."""
        return []
