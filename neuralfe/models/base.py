"""What every model provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from neuralfe.systems.problem import Problem


class Model(nn.Module, ABC):
    """A density q of flat configurations, (count, dim), near the state at one `end` of a system, with ∫ q dx = 1.

    Where the system may move rigidly, q is a density of shapes: it is the same for all placements of one shape, and
    its integral leaves the free translation out.

    `layout` holds the plain values from which `cls(system, end, **layout)` rebuilds it, so that a checkpoint needs
    nothing but those and its tensors.
    """

    name: ClassVar[str]  # In checkpoints, and in `Result.method`.
    flexible = True  # Whether training may turn a poor first fit into a good one.
    nudges = False  # Whether it has `nudged`.
    fitting_evaluations = 0  # For each coordinate: what `suits_state` and `fitted` take, beyond one for each sample.

    def __init__(self, system: Problem, end: int, **layout: Any) -> None:
        super().__init__()
        self.system, self.end, self.layout = system, end, layout
        self.landmarks: Tensor | None = None  # Far places that `fitted` has found and training must keep; not saved.
        self.samples_astray = False  # Whether it has found that its samples lie where little of the mass does.

    @classmethod
    def suits_state(cls, system: Problem, end: int, x: Tensor) -> bool:
        """Whether it is worth a trial on the state with the samples `x`."""
        return True

    @classmethod
    @abstractmethod
    def fitted(cls, system: Problem, end: int, x: Tensor) -> Self:
        """A model that roughly matches the state's samples `x`. Training then refines its parameters, if it has any."""

    def adopt(self, x: Tensor, much: bool) -> bool:
        """Makes room for all the places in `x`, of which it has missed `much` or little.

        Returns whether training can then reach them. If not, a model is chosen anew.
        """
        return not much

    def keep_parts(self) -> None:
        """Called after each early update of a poor model. A mixture then keeps its light components in use."""
        return

    @abstractmethod
    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Independent draws, (count, dim), and ln q at each in float64, without gradients.

        ln q is +∞ for a draw that is no configuration, which then weighs nothing.
        """

    def nudged(self, x: Tensor, steps: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Like `sample`, but each draw is near its row of `x`, by a move that is reversible with respect to q.

        `steps`, (count,), go from 0, for no move, to 1, for a draw that is about independent.
        """
        raise NotImplementedError

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The model's own coordinates y, one row a configuration, and ln|det ∂y/∂x|. No parameter enters."""
        return x, x.new_zeros(len(x), dtype=torch.float64)

    @abstractmethod
    def log_density(self, y: Tensor) -> Tensor:
        """ln q in the model's own coordinates, (count,), with gradients."""

    def log_prob(self, x: Tensor) -> Tensor:
        """ln q(x), (count,), in float64."""
        y, log_det = self.encode(x)
        return self.log_density(y).double() + log_det
