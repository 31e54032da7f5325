"""How a batch of molecules lies in memory, and the vectors between its atoms.

Paths come last, so that one vector instruction serves many of them, and in blocks, so that a block's atoms share the
cache. The two autograd functions exist for speed alone: they give the compiler a transpose and a matrix product where
autograd would give it strided loads and a scatter. Their backward passes can be differentiated again.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

Vector = Sequence[Tensor]  # The x, y and z components, each (blocks, rows, lanes).

_LANES = 64
_MOST_ATOMS_FOR_PRODUCT = 100  # The product costs atoms × links, so a scatter wins in the end.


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
    incidence: Tensor | None

    def __init__(self, chains: Tensor, atoms: int) -> None:
        super().__init__()
        self.register_buffer("chains", chains.T.contiguous(), persistent=False)
        incidence = None
        if atoms <= _MOST_ATOMS_FOR_PRODUCT:
            incidence = torch.eye(atoms, dtype=torch.float32)[:, self.chains].diff(dim=1).flatten(1)
        self.register_buffer("incidence", incidence, persistent=False)

    def forward(self, x: Tensor) -> list[Vector]:
        incidence = None if self.incidence is None else self.incidence.to(x)
        parts = _Differences.apply(x, self.chains.to(x.device), incidence)
        return [parts[start : start + 3] for start in range(0, len(parts), 3)]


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
    def forward(x: Tensor, chains: Tensor, incidence: Tensor | None) -> tuple[Tensor, ...]:
        points = [[component.index_select(1, atoms) for component in x.unbind(2)] for atoms in chains]
        return tuple(points[k + 1][axis] - points[k][axis] for k in range(len(chains) - 1) for axis in range(3))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.shape = inputs[0].shape
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor, None, None]:
        chains, incidence = ctx.saved_tensors
        blocks, atoms, _, lanes = ctx.shape
        links = (len(chains) - 1) * chains.shape[1]
        pulls = torch.cat([part for axis in range(3) for part in upstream[axis::3]], 1).view(3 * blocks, links, lanes)
        if incidence is None:
            total = pulls.new_zeros(3 * blocks, atoms, lanes).index_add(1, chains[1:].flatten(), pulls)
            total = total.index_add(1, chains[:-1].flatten(), -pulls)
        else:
            total = incidence.expand(3 * blocks, -1, -1).bmm(pulls)
        return total.view(blocks, 3, atoms, lanes).transpose(1, 2), None, None
