"""How λ, or the value of a reaction coordinate, moves in time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.errors import InputError


class Protocol(ABC):
    """`between` is (2,) or (2, m), and `times` is (count,), both in float64."""

    @abstractmethod
    def schedule(self, times: Tensor, between: Tensor, duration: float) -> Tensor:
        """λ at `times`: (count,) or (count, m)."""

    def route(self, times: Tensor, between: Tensor, duration: float) -> Tensor:
        """An unbroken curve between the ends, for methods that do not follow the physical process."""
        return self.schedule(times, between, duration)

    def last(self, first: Tensor, duration: float) -> Tensor:
        """The second end, where the user leaves it open."""
        return self.schedule(torch.tensor([duration], dtype=torch.float64), first[None], duration)[0]

    def ends(self, between: Any, duration: float) -> Tensor:
        """The user's `between` as a tensor, if the protocol joins its two ends."""
        if isinstance(between, Sequence) and len(between) == 2 and between[1] is None:
            first = _as_ends([between[0]] * 2)[0]
            between = first, self.last(first, duration)
        ends = _as_ends(between)
        reached = self.route(torch.tensor([0.0, duration], dtype=torch.float64), ends, duration)
        if (reached - ends).abs().max() > 1e-5 * (ends.abs().max().item() or 1.0):
            raise InputError(
                f"The protocol runs from {reached[0].tolist()} at t = 0 to {reached[1].tolist()} at t = duration = "
                f"{duration:g}, but between is {ends.tolist()}. Make the two agree, or give None as the second end."
            )
        return ends


class Linear(Protocol):
    def schedule(self, times: Tensor, between: Tensor, duration: float) -> Tensor:
        fraction = (times / duration).reshape(-1, *[1] * (between.ndim - 1))
        return torch.lerp(between[0], between[1], fraction)

    def last(self, first: Tensor, duration: float) -> Tensor:
        raise InputError("between has no second end, and no protocol decides one. Give both ends.")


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


class ODEProtocol(Protocol):
    """dλ/dt = rate(lam, t), from the first end of `between`. With `between=(first, None)` it finds the second itself.

    `rate` takes one λ and a 0-d time, and returns λ's shape.
    """

    def __init__(self, rate: Callable[[Tensor, Tensor], Any]) -> None:
        if not callable(rate):
            raise InputError(f"rate is a {type(rate).__name__}; give a function rate(lam, t).")
        self.rate = rate
        self._solved: dict[tuple[float, ...], Callable[[Any], Any]] = {}

    def schedule(self, times: Tensor, between: Tensor, duration: float) -> Tensor:
        key = (duration, *between[0].reshape(-1).tolist())
        if key not in self._solved:
            self._solved[key] = self._solve(between[0], duration)
        return torch.as_tensor(self._solved[key](times.numpy()).T).reshape(len(times), *between.shape[1:])

    def _solve(self, first: Tensor, duration: float) -> Callable[[Any], Any]:
        from scipy.integrate import solve_ivp

        def rate(t: float, values: Any) -> Any:
            lam, time = torch.tensor(values).reshape(first.shape), torch.tensor(t, dtype=torch.float64)
            try:
                speed = self.rate(lam, time)
            except RuntimeError:  # A product with the user's own single-precision matrices.
                speed = self.rate(lam.float(), time.float())
            speed = torch.as_tensor(speed, dtype=torch.float64).detach().expand(first.shape)
            if not speed.isfinite().all():
                raise ArithmeticError(f"it is not finite at t = {t:g}")
            return speed.reshape(-1).numpy()

        start = first.reshape(-1).numpy()
        try:
            size = max(np.abs(start).max(), *(duration * np.abs(rate(t * duration, start)).max() for t in (0, 0.4)))
            tolerances = {"rtol": 1e-9, "atol": 1e-11 * (size or 1.0), "max_step": duration / 64}
            solution = solve_ivp(rate, (0, duration), start, dense_output=True, **tolerances)
        except Exception as error:
            raise InputError(
                f"rate(lam, t) failed ({error!r}). It must return finite values of λ's shape, {tuple(first.shape)}."
            ) from error
        if not solution.success:
            raise InputError(f"λ runs away at t = {solution.t[-1]:g}. Shorten the duration, or bound rate(lam, t).")
        return solution.sol


class KnottedProtocol(Protocol):
    """Straight pieces through `knots`, (count,) or (count, m), at equal times from 0 to `duration`.

    λ jumps from the first of `between` to the first knot, and from the last knot to the second of `between`. Call it
    with times to get λ.
    """

    def __init__(self, knots: Tensor, between: Tensor, duration: float) -> None:
        self.knots, self.between, self.duration = knots, between, duration

    def __call__(self, t: Any) -> Tensor:
        times = torch.as_tensor(t, dtype=torch.float64)
        values = self.schedule(times.reshape(-1), self.between, self.duration)
        return values.reshape(times.shape + self.between.shape[1:])

    def schedule(self, times: Tensor, between: Tensor, duration: float) -> Tensor:
        fraction = (times / duration).reshape(-1, *[1] * (between.ndim - 1))
        place = fraction * (len(self.knots) - 1)
        piece = place.floor().clamp(0, len(self.knots) - 2)
        index = piece.reshape(-1).long()
        inside = torch.lerp(self.knots[index], self.knots[index + 1], place - piece)
        return torch.where(fraction <= 0, between[0], torch.where(fraction >= 1, between[1], inside))

    def route(self, times: Tensor, between: Tensor, duration: float) -> Tensor:
        return Linear().schedule(times, between, duration)

    def last(self, first: Tensor, duration: float) -> Tensor:
        return self.between[1]


def as_protocol(protocol: Any) -> Protocol:
    if protocol is None:
        return Linear()
    if isinstance(protocol, Protocol):
        return protocol
    if callable(protocol):
        return OfTime(protocol)
    raise InputError(f"protocol is a {type(protocol).__name__}; give a function of time, or a protocol object.")


def _as_ends(between: Any) -> Tensor:
    try:
        ends = torch.stack([torch.as_tensor(end, dtype=torch.float64).detach().cpu() for end in between])
    except (TypeError, ValueError, RuntimeError):
        ends = torch.empty(0)
    if len(ends) != 2 or ends.ndim > 2 or ends.numel() == 0 or not ends.isfinite().all():
        raise InputError(f"between is {between!r}; give two finite ends: two numbers, or two vectors of one length.")
    return ends
