"""Bounded coordinates, as the images of unbounded ones."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from neuralfe.errors import InputError
from neuralfe.runtime.compiler import is_tracing

_STEPS = 32  # Of the dtype's grid, between a bound and its edge, so that rounding hardly moves a point there.
_BASELINE = 2.0  # The stretch of u, within an edge, over which the power law is measured.
_DECADES = {torch.float32: 15, torch.float64: 100}  # How much nearer to a bound, or farther, x may get than its start.


class Bounds:
    """x = low + (high − low)·sigmoid(u) between two bounds, low + eᵘ or high − eᵘ beside one, and u where there is
    none.

    Everything else in the library moves u, with the energy less ln|∂x/∂u|/β, so no method can leave the bounds.
    `edges`, (2, dim), is the range of u in which x can be told from its bound, and stays finite. Beyond them the
    density is `continued`.
    """

    def __init__(self, bounds: Any, examples: Tensor) -> None:
        """`examples`, (count, *shape), are configurations that must lie inside."""
        self.low, self.high = _as_pair(bounds, examples)
        x = examples.detach().cpu().reshape(len(examples), -1).double()
        outside = (x < self.low) | (x > self.high) if len(x) > 1 else (x <= self.low) | (x >= self.high)
        if outside.any():
            row, axis = outside.nonzero()[0].tolist()
            raise InputError(
                f"Coordinate {axis} of start is {x[row, axis]:g}, which is not inside its bounds, "
                f"({self.low[axis]:g}, {self.high[axis]:g}). Start strictly between them."
            )
        has_low, has_high = self.low.isfinite(), self.high.isfinite()
        self.both, self.one = has_low & has_high, has_low ^ has_high
        self.anchor = torch.where(has_low, self.low, self.high.nan_to_num(posinf=0.0))
        self.factor = torch.where(self.both, self.high - self.low, torch.where(has_low, 1.0, -1.0))
        limits = torch.stack([self.low, self.high])
        room = torch.where(self.both, self.factor, (x - self.anchor).abs().amax(0))
        ratio, signs = 10.0 ** _DECADES[examples.dtype], torch.tensor([[1.0], [-1.0]])
        margin = torch.maximum(room / ratio, _STEPS * torch.finfo(examples.dtype).eps * limits.abs())
        margin = torch.minimum(margin, room / 4)
        self.inside = torch.where(limits.isfinite(), limits + signs * margin, self.anchor - signs * room * ratio)
        self.inside = torch.where(self.both | self.one, self.inside, limits)
        self.inside = self.inside.to(examples.dtype).double()
        self.edges = self.unbounded(self.inside).sort(0).values
        kinds = ((mask.nonzero()[:, 0], mask is self.both) for mask in (self.both, self.one) if mask.any())
        self._kinds = [(axes, self.edges[:, axes], self.anchor[axes], self.factor[axes], both) for axes, both in kinds]

    @classmethod
    def of_unbounded(cls, edges: Tensor) -> "Bounds":
        """For a problem that is given in u already, and only needs its density `continued` beyond these `edges`."""
        bounds = cls((None, None), edges.new_zeros(1, edges.shape[1]))
        bounds.edges = edges
        return bounds

    def unbounded(self, x: Tensor) -> Tensor:
        """u, for flat x."""
        low, high, anchor, inside = (part.to(x.device) for part in (self.low, self.high, self.anchor, self.inside))
        wide = x.double().clamp(*inside)
        u = torch.where(self.one.to(x.device), (wide - anchor).abs().log(), wide)
        return torch.where(self.both.to(x.device), ((wide - low) / (high - wide)).log(), u).to(x.dtype)

    def bounded(self, u: Tensor) -> Tensor:
        """x, for flat u. It is strictly inside whatever u is."""
        for axes, edges, anchor, factor, between in self._kinds:
            held = u[:, axes.to(u.device)].double().nan_to_num().clamp(*edges.to(u.device))
            x = torch.addcmul(anchor.to(held), factor.to(held), held.sigmoid() if between else held.exp())
            u = u.index_copy(1, axes.to(u.device), x.to(u.dtype))
        return u

    def log_jacobian(self, u: Tensor) -> Tensor:
        """ln|det ∂x/∂u|, (paths,), in float64."""
        total = u.new_zeros(len(u), dtype=torch.float64)
        for axes, _, _, factor, between in self._kinds:
            free = u[:, axes.to(u.device)].double()
            if between:
                total = total + (2 * logsigmoid(free) - free).sum(-1) + float(factor.log().sum())
            else:
                total = total + free.sum(-1)
        return total

    def continued(self, energy: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
        """`energy(u)`, Jacobian included, and beyond the edges its straight continuation.

        A density that goes as a power of the distance to its bound, as Beta's and Gamma's do, is straight in u. So the
        mass that the dtype cannot hold is still counted.
        """
        low, high = self.edges.to(u)
        if not is_tracing() and not ((u < low) | (u > high)).any():
            return energy(u)
        held = u.clamp(low, high)
        value, beyond = energy(held), (u - held).nan_to_num()
        # A traced step cannot branch, so there every row is evaluated twice.
        rows = torch.arange(len(u), device=u.device) if is_tracing() else beyond.any(-1).nonzero()[:, 0]
        if not len(rows):
            return value
        stretches = (beyond[rows].abs().amax(-1) / _BASELINE).clamp(min=1.0)
        rise = value[rows] - energy(held[rows] - beyond[rows] / stretches[:, None])
        rise = torch.where(rise.isfinite(), stretches * rise, 0.0)
        return value.index_add(0, rows, rise.to(value))


def _as_pair(bounds: Any, examples: Tensor) -> tuple[Tensor, Tensor]:
    shape = examples.shape[1:]
    try:
        low, high = (
            torch.as_tensor(open_end if side is None else side, dtype=torch.float64).cpu().expand(shape).reshape(-1)
            for side, open_end in zip(bounds, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"bounds is {bounds!r}; give (low, high), each a number or a tensor of shape {tuple(shape)}, with ±inf for "
            "a side that is open."
        ) from None
    if not (low < high).all():
        raise InputError(f"bounds is {bounds!r}; each low must lie below its high. Give them as (low, high).")
    return low.detach(), high.detach()
