"""How λ, or the value of a reaction coordinate, moves in time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from neuralfe.errors import InputError


class Protocol(ABC):
    """`between` is (2,) or (2, m), and `times` is (count,), both in float64."""

    @abstractmethod
    def schedule(self, times: Tensor, between: Tensor, duration: float) -> Tensor:
        """λ at `times`: (count,) or (count, m)."""

    def ends(self, between: Tensor, duration: float) -> Tensor:
        """The two ends, for a protocol that decides the second itself."""
        return between


class Linear(Protocol):
    def schedule(self, times: Tensor, between: Tensor, duration: float) -> Tensor:
        share = (times / duration).reshape(-1, *[1] * (between.ndim - 1))
        return torch.lerp(between[0], between[1], share)


class OfTime(Protocol):
    """λ = function(t), called with one 0-d tensor at a time."""

    def __init__(self, function: Callable[[Tensor], Any]) -> None:
        self.function = function

    def schedule(self, times: Tensor, between: Tensor, duration: float) -> Tensor:
        try:
            values = torch.stack([torch.as_tensor(self.function(t), dtype=torch.float64) for t in times]).detach().cpu()
        except Exception as error:
            raise InputError(f"protocol(t) failed for a 0-d tensor t ({error!r}). It must return λ at t.") from error
        if values[0].numel() != between[0].numel() or not values.isfinite().all():
            raise InputError(
                f"protocol(t) returned shape {tuple(values.shape[1:])}, or a value that is not finite. It must return "
                f"finite values of the shape of one end of `between`, {tuple(between.shape[1:])}."
            )
        return values.reshape(len(times), *between.shape[1:])

    def ends(self, between: Tensor, duration: float) -> Tensor:
        reached = self.schedule(torch.tensor([0.0, duration], dtype=torch.float64), between, duration)
        if (reached - between).abs().max() > 1e-5 * (between.abs().max().item() or 1.0):
            raise InputError(
                f"protocol(t) runs from {reached[0].tolist()} at t = 0 to {reached[1].tolist()} at t = duration = "
                f"{duration:g}, but between is {between.tolist()}. Make the two agree."
            )
        return between


def as_protocol(protocol: Any) -> Protocol:
    if protocol is None:
        return Linear()
    if isinstance(protocol, Protocol):
        return protocol
    if callable(protocol):
        return OfTime(protocol)
    raise InputError(f"protocol is a {type(protocol).__name__}; give a function of time, or a protocol object.")
