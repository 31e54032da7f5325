"""How a batch of molecules lies in memory, and the vectors between its atoms.

Paths come last, so that one vector instruction serves many of them, and in blocks, so that a block's atoms share the
cache. The two autograd functions exist for speed alone: they give the compiler a transpose and short gathered sums
where autograd would give it strided loads and a scatter. Their backward passes are differentiable too.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from neuralfe.errors import InputError

Vector = Sequence[Tensor]  # The x, y and z components, each (blocks, rows, lanes).

_LANES = 64
_FAN_IN = 7  # The longest sum that the compiler unrolls, and so vectorizes over the lanes.


def difference(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


def dot(a: Vector, b: Vector) -> Tensor:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def stored(values: Tensor) -> Tensor:
    """A contiguous tensor that the compiler must store, not recompute wherever it is read."""
    values = values.contiguous()
    return values.as_strided(values.shape, values.stride())


def to_blocks(x: Tensor) -> Tensor:
    """(paths, atoms, 3) → (blocks, atoms, 3, lanes). Flattening (blocks, lanes) gives the paths back in order."""
    paths, atoms, _ = x.shape
    blocks, lanes = (1, paths) if paths % _LANES or not paths else (paths // _LANES, _LANES)
    return _Transpose.apply(x.reshape(blocks, lanes, 3 * atoms)).view(blocks, atoms, 3, lanes)


class Links(nn.Module):
    """The vectors from each atom of a chain to the next. `chains` is (rows, length), of indices below `atoms`."""

    chains: Tensor

    def __init__(self, chains: Tensor, atoms: int) -> None:
        super().__init__()
        if chains.min() < 0 or chains.max() >= atoms:
            raise InputError(f"A force names an atom outside 0 to {atoms - 1}, the system's atoms. Correct the system.")
        self.register_buffer("chains", chains.T.contiguous(), persistent=False)
        ends: list[list[tuple[int, int]]] = [[] for _ in range(atoms)]
        for sign, side in ((1, self.chains[1:]), (-1, self.chains[:-1])):
            for link, atom in enumerate(side.flatten().tolist()):
                ends[atom].append((link, sign))
        self.collect = nn.Sequential(*_tree_of_sums(ends))

    def forward(self, x: Tensor) -> list[Vector]:
        parts = _Differences.apply(x, self)
        return [parts[start : start + 3] for start in range(0, len(parts), 3)]


class _ShortSums(nn.Module):
    """(blocks, rows, lanes) → (blocks, sums, lanes), where each sum is a list of (row, sign)."""

    rows: Tensor
    signs: Tensor

    def __init__(self, sums: list[list[tuple[int, int]]]) -> None:
        super().__init__()
        width = max(map(len, sums))
        table = torch.tensor([entries + [(0, 0)] * (width - len(entries)) for entries in sums])
        self.register_buffer("rows", table[..., 0].flatten(), persistent=False)
        self.register_buffer("signs", table[..., 1:].float(), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        gathered = values.index_select(1, self.rows.to(values.device)).unflatten(1, self.signs.shape[:2])
        return stored((gathered * self.signs.to(values)).sum(2))


def _tree_of_sums(sums: list[list[tuple[int, int]]]) -> list[_ShortSums]:
    if max(map(len, sums)) <= _FAN_IN:
        return [_ShortSums(sums)]
    pieces: list[list[tuple[int, int]]] = []
    totals = []
    for entries in sums:
        own = [entries[start : start + _FAN_IN] for start in range(0, len(entries), _FAN_IN)]
        totals.append([(len(pieces) + piece, 1) for piece in range(len(own))])
        pieces += own
    return [_ShortSums(pieces), *_tree_of_sums(totals)]


class _Transpose(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return stored(values.mT)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return stored(stored(upstream).mT)


class _Differences(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, links: Links) -> tuple[Tensor, ...]:
        points = [x.index_select(1, atoms).unbind(2) for atoms in links.chains.to(x.device)]
        return tuple(head[axis] - tail[axis] for tail, head in itertools.pairwise(points) for axis in range(3))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Links], output: tuple) -> None:
        ctx.links = inputs[1]

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor, None]:
        pulls = stored(torch.cat([part for axis in range(3) for part in upstream[axis::3]], 1))
        blocks, rows, lanes = pulls.shape
        totals = ctx.links.collect(pulls.view(3 * blocks, rows // 3, lanes))
        return totals.unflatten(0, (blocks, 3)).transpose(1, 2), None
