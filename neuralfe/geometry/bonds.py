"""Bonds and angles of a solid, read from its Hessian, so that neither the cell nor the positions need be known."""

from dataclasses import dataclass

import torch
from torch import Tensor

_WEAKEST = 0.3  # Of the strongest bond of either atom.
_MOST_BONDS, _MOST_ANGLES = 14, 8  # For each atom, on average. Close packing has more angles, and they matter little.
_KINDS_OF_BOND, _KINDS_OF_ANGLE = 4, 2
_DISTINCT = 0.1  # The gap in the logarithm of the stiffness between two kinds of bond.


@dataclass(frozen=True, eq=False)
class Clusters:
    """Like groups of atoms: bonds have one arm, and angles two. Each arm runs from `tails` to `heads`, (count, arms).

    `frames`, (count, arms, 3, 3), holds each arm's direction, then the normal to it in the angle's plane, and the
    plane's own normal. The atom after the last stands for whatever is held fixed.
    """

    tails: Tensor
    heads: Tensor
    frames: Tensor

    def local(self, displacement: Tensor) -> Tensor:
        """The arms' changes in their own frames, (count, 3·arms, rows), for flat displacements, (rows, dim)."""
        atoms = torch.nn.functional.pad(displacement.T.reshape(-1, 3, len(displacement)), (0, 0, 0, 0, 0, 1))
        return (self.frames.to(atoms) @ (atoms[self.heads] - atoms[self.tails])).flatten(1, 2)


def clusters_of(hessian: Tensor, displacement: Tensor, residual: Tensor) -> list[Clusters]:
    """`residual` is the anharmonic part of the gradient at each `displacement`. It shows which way a bond points, since
    bonds soften when stretched.
    """
    count = len(hessian) // 3
    blocks = -hessian.reshape(count, 3, count, 3).transpose(1, 2)
    blocks = torch.cat([blocks, -blocks.sum(1, keepdim=True)], 1)
    strength = torch.nn.functional.pad(blocks.norm(dim=(2, 3)).fill_diagonal_(0.0), (0, 0, 0, 1))
    strength = strength.maximum(strength.T)
    strongest = strength.amax(1)
    strongest[-1] = strongest.max()
    strong = strength > _WEAKEST * strongest.minimum(strongest[:, None])
    strong[:, -1] &= strength[:, -1] > _WEAKEST * strongest
    tails, heads = strong.triu(1).nonzero().T
    if not 0 < len(tails) <= _MOST_BONDS * count / 2 + _MOST_BONDS:
        return []

    own = blocks[tails, heads]
    bonds = Clusters(tails[:, None], heads[:, None], torch.linalg.eigh(own + own.mT)[1].flip(-1).mT[:, None])
    stretch, pull = bonds.local(displacement)[:, 0], bonds.local(residual)[:, 0]
    stiffens = ((stretch.square() - stretch.square().mean(1, keepdim=True)) * pull).sum(1) > 0
    frames = bonds.frames * torch.where(stiffens, -1.0, 1.0)[:, None, None, None]

    sizes, order = strength[tails, heads].log().sort()
    gaps, where = sizes.diff().topk(min(_KINDS_OF_BOND - 1, len(sizes) - 1))
    kinds = (order.argsort()[:, None] > where[gaps > _DISTINCT]).sum(1)
    found = [Clusters(bonds.tails[kinds == k], bonds.heads[kinds == k], frames[kinds == k]) for k in kinds.unique()]
    return found + _angles(tails, heads, frames[:, 0, 0], kinds, count)


def _angles(tails: Tensor, heads: Tensor, directions: Tensor, kinds: Tensor, count: int) -> list[Clusters]:
    tails, heads = torch.cat([tails, heads]), torch.cat([heads, tails])
    directions, kinds = torch.cat([directions, -directions]), kinds.repeat(2)
    arms = (tails[:, None] == tails).triu(1).nonzero()
    along = directions[arms]
    normal = torch.linalg.cross(along[:, 0], along[:, 1])
    bent = normal.norm(dim=-1) > 0.2
    if not 0 < bent.sum() <= _MOST_ANGLES * count:
        return []
    arms, along, normal = arms[bent], along[bent], torch.nn.functional.normalize(normal[bent], dim=-1)
    normal = normal[:, None].expand_as(along)
    inward = torch.linalg.cross(normal, along) * along.new_tensor([[1.0], [-1.0]])
    frames = torch.stack([along, inward, normal], 2)
    cosines = (3 * along.prod(1).sum(-1)).round().long()
    labels = torch.cat([kinds[arms].sort(1).values, cosines[:, None]], 1)
    _, labels, sizes = labels.unique(dim=0, return_inverse=True, return_counts=True)
    commonest = (labels == label for label in sizes.argsort(descending=True, stable=True)[:_KINDS_OF_ANGLE])
    return [Clusters(tails[arms[which]], heads[arms[which]], frames[which]) for which in commonest]
