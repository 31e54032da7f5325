"""A bias on one or more collective variables, given on a grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

_GHOSTS = 5  # Nodes added at each end of an axis.
_WALL = 8.0  # Its steepest slope, in kT a step.


@dataclass(frozen=True)
class Axis:
    """`count` nodes, `step` apart from `first` on. They `close` if the next one would be the first again."""

    variable: Callable[[Tensor], Tensor]
    first: float
    step: float
    count: int
    period: float | None = None
    closes: bool = False

    def place(self, value: Tensor) -> Tensor:
        """In steps from the first node, for the image that is nearest to the middle one."""
        place, middle = (value - self.first) / self.step, (self.count - 1) / 2
        if self.period is None:
            return place
        turn = abs(self.period / self.step)
        return place - turn * ((place.detach() - middle) / turn).round()


class GridBias(nn.Module):
    """b(x) in kT: the cubic (Catmull–Rom) interpolant of `values`, less a soft wall beyond the outer nodes' cells."""

    values: Tensor
    padded: Tensor

    def __init__(self, axes: Sequence[Axis]) -> None:
        super().__init__()
        self.axes = axes
        self.set(torch.zeros([axis.count for axis in axes], dtype=torch.float64))

    def set(self, values: Tensor) -> None:
        self.register_buffer("values", values, persistent=False)
        for dim, axis in enumerate(self.axes):
            rows = values.movedim(dim, 0)
            if axis.closes:
                rows = torch.cat([rows[-_GHOSTS:], rows, rows[:_GHOSTS]])
            else:
                rows = torch.cat([_continued(rows).flip(0), rows, _continued(rows.flip(0))])
            values = rows.movedim(0, dim)
        self.register_buffer("padded", values.contiguous(), persistent=False)

    def places(self, x: Tensor) -> list[Tensor]:
        return [axis.place(axis.variable(x).double()).nan_to_num() for axis in self.axes]

    def cells(self, places: Sequence[Tensor]) -> Tensor:
        """The flat index of the nearest node; −1 outside the grid."""
        cells, inside = torch.zeros_like(places[0]).long(), torch.ones_like(places[0]).bool()
        for axis, place in zip(self.axes, places, strict=True):
            node = place.round().long() % axis.count if axis.closes else place.round().long()
            cells, inside = cells * axis.count + node, inside & (node >= 0) & (node < axis.count)
        return torch.where(inside, cells, -1)

    def at(self, places: Sequence[Tensor]) -> Tensor:
        """The interpolant, without the wall."""
        padded = self.padded.to(places[0])
        index, weights = torch.zeros_like(places[0]).long()[None], torch.ones_like(places[0])[None]
        for axis, place, size in zip(self.axes, places, padded.shape, strict=True):
            place = place.clamp(2 - _GHOSTS, axis.count + _GHOSTS - 4)
            t = place - (node := place.detach().floor())
            cubic = torch.stack(
                [t * (t * (2 - t) - 1), t * t * (3 * t - 5) + 2, t * (t * (4 - 3 * t) + 1), t * t * (t - 1)]
            )
            nodes = node.long() + _GHOSTS + torch.arange(-1, 3, device=t.device)[:, None]
            index, weights = (index[:, None] * size + nodes).flatten(0, 1), (weights[:, None] * cubic / 2).flatten(0, 1)
        return (padded.flatten()[index] * weights).sum(0)

    def forward(self, x: Tensor) -> Tensor:
        places = self.places(x)
        bias = self.at(places)
        for axis, place in zip(self.axes, places, strict=True):
            if not axis.closes:
                beyond = ((place - (axis.count - 1) / 2).abs() - axis.count / 2).clamp(min=0)
                bias = bias - torch.where(beyond < _WALL / 2, beyond.square(), _WALL * (beyond - _WALL / 4))
        return bias

    def lowest_neighbour(self, values: Tensor) -> Tensor:
        lowest = values
        for dim, axis in enumerate(self.axes):
            for shift in (-1, 1):
                nodes = torch.arange(axis.count, device=values.device) + shift
                nodes = nodes % axis.count if axis.closes else nodes.clamp(0, axis.count - 1)
                lowest = torch.minimum(lowest, values.index_select(dim, nodes))
        return lowest


def _continued(rows: Tensor) -> Tensor:
    """The nodes before the first, outwards: one on the parabola through the first three, and the rest in a line."""
    slope = 2 * rows[0] - 3 * rows[1] + rows[2]
    return torch.stack([rows[0] + steps * slope for steps in range(1, _GHOSTS + 1)])
