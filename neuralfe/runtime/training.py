"""What a user may ask of the training loop, and what it tells them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from neuralfe.errors import InputError, whole

MakeOptimizer = Callable[[list[Any]], Any]


@dataclass(frozen=True)
class Update:
    """One step of the optimiser, as `train`'s callback sees it."""

    count: int  # Of this call's updates, from 1.
    fraction: float  # Of the present stage of training that is done.
    loss: float
    gradient_norm: float
    learning_rate: float


@dataclass
class Training:
    """The arguments of `train` with these names; and how far one call has got."""

    optimizer: MakeOptimizer | None = None
    updates: int | None = None
    batch: int | None = None
    callback: Callable[[Update], object] | None = None
    done: int = 0
    stopped: bool = False

    def __post_init__(self) -> None:
        self.updates = None if self.updates is None else whole("updates", self.updates, 1)
        self.batch = None if self.batch is None else whole("batch", self.batch, 8)
        if not (self.optimizer is None or callable(self.optimizer)):
            raise InputError(
                f"optimizer is a {type(self.optimizer).__name__}. Give a function that makes one, since the parameters "
                "do not exist yet: lambda parameters: torch.optim.Adam(parameters, lr=3e-3)."
            )
        if not (self.callback is None or callable(self.callback)):
            raise InputError(f"callback is a {type(self.callback).__name__}; give a function of one update.")

    @property
    def is_over(self) -> bool:
        return self.stopped or (self.updates is not None and self.done >= self.updates)
