"""Which coordinates act on which, and the Hessian on that graph, from far fewer forces than there are coordinates."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from neuralfe.runtime.noise import uniform
from neuralfe.systems.calculus import value_and_gradient

LARGE = 64  # Coordinates, beyond which dense matrices cost more than the energy, and samples are too few to fit them.
LARGEST_COMPLETE = 2048  # Coordinates that may all be coupled.
_NUMBERS = 2**18  # In one batch of forces.
_FEWEST_GROUPS, _ROUNDS = 48, 4
_REACHES = (2.0, -2.0, 8.0, -8.0, 30.0, -30.0)  # In widths. At a kink, only a step that crosses it shows a coupling.
_FELT = 1e-3  # A change of force, in units of one over the width.
_CROWDED, _FEW_HUBS = 0.4, 12  # A hub feels this fraction of the groups. So few are taken to act on all coordinates.

Energy = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Graph:
    """The entries of a Hessian that may not be 0, in both triangles, by rows.

    No coordinate but a hub feels two of one colour, so one force gives a whole colour's columns (Curtis, Powell and
    Reid, IMA J. Appl. Math. 13, 117). A hub has a colour of its own, and its row is read from its column.
    """

    rows: Tensor
    columns: Tensor
    colours: Tensor
    hubs: Tensor

    @classmethod
    def complete(cls, size: int) -> Self:
        axes = torch.arange(size)
        return cls(axes.repeat_interleave(size), axes.repeat(size), axes, torch.ones(size, dtype=torch.bool))

    @classmethod
    def diagonal(cls, size: int) -> Self:
        """Under steps of random signs, the couplings that it leaves out average to 0."""
        axes = torch.arange(size)
        return cls(axes, axes, torch.zeros_like(axes), torch.zeros(size, dtype=torch.bool))

    @property
    def size(self) -> int:
        return len(self.colours)

    @property
    def price(self) -> int:
        """The forces that one Hessian takes."""
        return int(self.colours.max()) + 2

    @cached_property
    def _readings(self) -> tuple[Tensor, Tensor]:
        """For each entry: the coordinate that moves, and the place in a table of (colours, size) that feels it."""
        mirrored = self.hubs[self.rows] & ~self.hubs[self.columns]
        moved, felt = self.rows.where(mirrored, self.columns), self.columns.where(mirrored, self.rows)
        return moved, self.colours[moved] * self.size + felt

    def matrix(self, entries: Tensor) -> sparse.csr_array:
        """The symmetric part."""
        starts = np.searchsorted(self.rows.numpy(), np.arange(self.size + 1))
        found = sparse.csr_array((entries.double().cpu().numpy(), self.columns.numpy(), starts), (self.size,) * 2)
        return (found + found.T) / 2

    def hessians(self, energy: Energy, points: Tensor, widths: Tensor, steps: Tensor) -> Iterator[tuple[Tensor, bool]]:
        """At each of `points`, the entries in units of the `widths`, by one difference over its row of `steps` in those
        units; and whether a step met a wall, for which they are 0.
        """
        colours, (moved, places) = self.colours.to(points.device), (part.to(points.device) for part in self._readings)
        for point, step in zip(points, steps, strict=True):
            reached = point + step * widths
            changes, allowed = _changes(energy, point, reached, colours, widths)
            yield (
                (changes.flatten()[places] / ((reached - point) / widths)[moved]).nan_to_num(0.0, 0.0, 0.0),
                not allowed,
            )

    def mean_hessians(
        self, energy: Energy, samples: Tensor, widths: Tensor, evaluations: float, generator: torch.Generator
    ) -> list[sparse.csr_array]:
        """Two independent means over `samples`, in units of the `widths`. A step is long enough to feel a kink."""
        pairs = int(min(max(evaluations / (2 * self.price), 1), 32))
        points = samples[torch.arange(2 * pairs, device=samples.device) * len(samples) // (2 * pairs)]
        steps = uniform(points.shape, points, generator).round() - 0.5
        return [
            self.matrix(
                reduce(torch.add, (entries.double() for entries, _ in self.hessians(energy, half, widths, own))) / pairs
            )
            for half, own in zip(points.chunk(2), steps.chunk(2), strict=True)
        ]


def _changes(energy: Energy, point: Tensor, reached: Tensor, groups: Tensor, widths: Tensor) -> tuple[Tensor, bool]:
    """Of the gradient times `widths`, as each group moves to `reached`: (groups, size). Also, whether all may."""
    parts, allowed, base = [], True, None
    for batch in torch.arange(-1, int(groups.max()) + 1, device=point.device).split(max(_NUMBERS // len(point), 8)):
        value, gradient = value_and_gradient(
            energy, torch.where(groups == batch[:, None], reached, point), through=False
        )
        base, finite = gradient[0] if base is None else base, value.isfinite()
        parts.append(((gradient - base) * widths).masked_fill(~finite[:, None], 0.0))
        allowed &= bool(finite.all())
    return torch.cat(parts)[1:], allowed


def thermal_widths(samples: Tensor, gradients: Tensor) -> Tensor:
    """About how far each coordinate moves while the others rest, (size,)."""
    by_force, spread = 1 / gradients.abs().median(0).values, samples.std(0)
    return torch.where(spread > 0, torch.minimum(by_force, spread), by_force).nan_to_num(1.0, 1.0)


def search_price(size: int) -> int:
    """The forces that `find_graph` would like."""
    return _ROUNDS * len(_REACHES) * _group_count(size)


def _group_count(size: int) -> int:
    """So that two rounds nearly name one coordinate."""
    return max(_FEWEST_GROUPS, math.isqrt(size - 1) + 1)


def find_graph(energy: Energy, samples: Tensor, widths: Tensor, evaluations: float) -> Graph:
    """By group testing, within so many `evaluations`. It does not depend on how the coordinates are ordered.

    Each round splits the coordinates into groups at random, and moves one group at a time. A coordinate can only act on
    one that has felt its group in every round.
    """
    size, groups = samples.shape[1], _group_count(samples.shape[1])
    if size <= 2 * LARGE:
        return Graph.complete(size)
    reaches = _REACHES[: int(min(evaluations / (_ROUNDS * groups), len(_REACHES)))]
    if not reaches:
        return Graph.diagonal(size)
    generator, felt = torch.Generator().manual_seed(0), []
    members = torch.stack([torch.randperm(size, generator=generator) % groups for _ in range(_ROUNDS)])
    for own in members:
        seen = torch.zeros(groups, size, dtype=torch.bool)
        for index, reach in enumerate(reaches):
            point = samples[index * len(samples) // len(reaches)]
            # Equal steps of two coordinates would cancel in a term that takes their difference.
            steps = reach * widths * (0.75 + torch.rand(size, generator=generator).to(widths) / 2)
            changes = _changes(energy, point, point + steps, own.to(point.device), widths)[0]
            seen[: len(changes)] |= ~(changes.abs() < _FELT).cpu()
        felt.append(seen.T)
        hubs = torch.stack(felt).sum(2).amax(0) > _CROWDED * groups
        if hubs.sum() > min(size / 2, 512):
            return Graph.complete(size) if size <= LARGEST_COMPLETE else Graph.diagonal(size)
    return _coloured(_edges(members, felt, hubs), hubs)


def _edges(members: Tensor, felt: list[Tensor], hubs: Tensor) -> sparse.csr_array:
    size, groups = felt[0].shape
    rows, first = (felt[0] & ~hubs[:, None]).nonzero().T
    pairs, second = felt[1][rows].nonzero().T
    cells = sparse.csr_array((np.ones(size), (members[0] * groups + members[1], np.arange(size))), (groups**2, size))
    found, columns = map(torch.as_tensor, cells[(first[pairs] * groups + second).numpy()].nonzero())
    rows, columns = rows[pairs][found.long()], columns.long()
    for own, seen in zip(members[2:], felt[2:], strict=True):
        kept = seen[rows, own[columns]]
        rows, columns = rows[kept], columns[kept]
    central, axes = hubs.nonzero()[:, 0], torch.arange(size)
    # A hub's steps are short, and may have crossed few of its children's kinks. Its entries cost no further forces.
    tied = axes if len(central) <= _FEW_HUBS else central
    rows = torch.cat([rows, axes, central.repeat_interleave(len(tied))])
    columns = torch.cat([columns, axes, tied.repeat(len(central))])
    edges = sparse.csr_array((np.ones(len(rows)), (rows.numpy(), columns.numpy())), (size, size))
    return (edges + edges.T).sorted_indices()


def _coloured(edges: sparse.csr_array, hubs: Tensor) -> Graph:
    """Greedily: each coordinate takes the first colour that none within two steps has."""
    others = np.flatnonzero(~hubs.numpy())
    inner = edges[others][:, others]
    near, colours = inner @ inner, [-1] * len(others)
    starts, neighbours = near.indptr.tolist(), near.indices.tolist()
    for index in range(len(others)):
        taken = {colours[other] for other in neighbours[starts[index] : starts[index + 1]]}
        colours[index] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    every = hubs.cumsum(0) + max(colours)
    every[others] = torch.tensor(colours)
    rows, columns = (torch.as_tensor(part).long() for part in edges.nonzero())
    return Graph(rows, columns, every, hubs)
