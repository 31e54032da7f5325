"""Internal coordinates of any connected molecule: a Z-matrix that closes rings and has no pole at a straight angle.

Each atom lies at a distance r from its `parent`, and is placed about the axis that leads there from `back`:

    kind      second coordinate        third                     volume element
    bent      the angle θ at parent    the dihedral φ from side  r² sin θ
    closing   the distance s to back   φ                         r s / |parent − back|
    straight  sin θ cos φ              sin θ sin φ               r² / |cos θ|

A closing atom is bonded to both, so that every bond of a ring is a coordinate. The third atom has no φ; if it is
straight, its coordinate is (π − θ)^⅔, which is nearly Gaussian.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from neuralfe.molecules.bonds import Graph, smallest_ring
from neuralfe.molecules.vectors import Vector, cross, difference, dihedral, dot, links, paths_last

_IN_LINE = 0.45  # The sine of an angle below which three atoms define no plane.


@dataclass(frozen=True)
class Row:
    atom: int
    parent: int
    back: int
    side: int
    kind: str


class ZMatrix(nn.Module):
    """Coordinates y, (3 atoms − 6, paths): all distances r, then all second coordinates, then all third ones.

    `positions`, (atoms, 3), are at a minimum of the energy, and tell which angles are straight.
    """

    chains: Tensor
    closing: Tensor
    straight: Tensor

    def __init__(self, bonded: Graph, positions: np.ndarray) -> None:
        super().__init__()
        self.atoms = len(bonded)
        self.first, self.rows = _rows(bonded, positions)
        self.sizes = [max(self.atoms - count, 0) for count in (1, 2, 3)]
        chains = [[row.side, row.back, row.parent, row.atom] for row in self.rows]
        self.register_buffer("chains", torch.tensor(chains).long().reshape(-1, 4).T.contiguous(), persistent=False)
        for kind in ("closing", "straight"):
            chosen = [index for index, row in enumerate(self.rows) if row.kind == kind]
            self.register_buffer(kind, torch.tensor(chosen).long(), persistent=False)
        # Atoms whose frames are complete are placed together.
        depths = dict.fromkeys([*self.first, *(row.atom for row in self.rows[:1])], 0)
        levels: dict[int, list[int]] = {}
        for index, row in enumerate(self.rows[1:], 1):
            depths[row.atom] = 1 + max(depths[atom] for atom in (row.parent, row.back, row.side))
            levels.setdefault(depths[row.atom], []).append(index)
        self.levels = [torch.tensor(levels[depth]) for depth in sorted(levels)]
        self.linear = bool(self.rows) and self.rows[0].kind == "straight"
        self.log_rotations = math.log([1, 4 * math.pi, 8 * math.pi**2][min(self.atoms, 3) - 1])

    @property
    def dihedrals(self) -> dict[int, Row]:
        """The coordinates that are dihedrals, by their place in y."""
        start = sum(self.sizes[:2])
        return {start + index: row for index, row in enumerate(self.rows[1:]) if row.kind != "straight"}

    def internal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """y at x, (paths, atoms, 3), and ln of the volume element, rotations included; NaN where y cannot hold x."""
        x = paths_last(x)
        first = (x[self.first[-1]] - x[self.first[0]]).norm(dim=0)[None][: self.sizes[0]]
        before, axis, bond = links(x, self.chains)
        r, span, normal = dot(bond, bond).sqrt(), dot(axis, axis).sqrt(), cross(axis, bond)
        across, along = dot(normal, normal).sqrt() / span, dot(axis, bond) / span
        second, third = torch.atan2(across, -along), dihedral(before, axis, bond)
        volume = r * across
        if len(rows := self.closing):
            second[rows] = torch.hypot(across[rows], (along + span)[rows])
            volume[rows] = (r * second / span)[rows]
        if len(rows := self.straight):
            sine, turn = (across / r)[rows], third[rows]
            second[rows], third[rows], volume[rows] = sine * turn.cos(), sine * turn.sin(), (r**3 / along)[rows]
        if self.linear:
            second[0] = torch.atan2(across[0], along[0]) ** (2 / 3)
            volume[0] = 1.5 * r[0] * across[0] * second[0].sqrt()
        return torch.cat([first, r, second, third[1:]]), self._log_volume(first, volume)

    def cartesian(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `internal`, in one orientation. The volume is NaN where y is no configuration."""
        lengths, second, third = y.split(self.sizes)
        first, r = lengths[:1], lengths[1:]
        third = torch.cat([second[:1] * 0, third])
        across, along, cosine, sine = r * second.sin(), -r * second.cos(), third.cos(), third.sin()
        volume = r * across
        if len(rows := self.straight):
            along[rows] = r[rows] * (1 - second[rows].square() - third[rows].square()).sqrt()
            across[rows], cosine[rows], sine[rows] = r[rows], second[rows], third[rows]
            volume[rows] = r[rows] ** 3 / along[rows]
        if self.linear:
            angle = second[0] ** 1.5
            across[0], along[0], cosine[0] = r[0] * angle.sin(), r[0] * angle.cos(), 1
            volume[0] = 1.5 * r[0] * across[0] * second[0].sqrt()

        def close(index: int, span: Tensor) -> None:
            along[index] = (second[index].square() - r[index].square() - span.square()) / (2 * span)
            across[index] = (r[index].square() - along[index].square()).sqrt()
            volume[index] = r[index] * second[index] / span + 0 * across[index]

        x = y.new_zeros(3, self.atoms, y.shape[1])
        if self.atoms > 1:
            x[0, self.first[1]] = -first[0]
        if self.rows:
            if self.rows[0].kind == "closing":
                close(0, first[0])
            x[0, self.rows[0].atom], x[1, self.rows[0].atom] = along[0], across[0]
        for level in self.levels:
            rows = level.to(y.device)
            side, back, parent, atoms = self.chains[:, rows]
            origin, behind, beside = ([part.index_select(0, chosen) for part in x] for chosen in (parent, back, side))
            axis, span = _unit(difference(origin, behind))
            normal, _ = _unit(cross(difference(behind, beside), axis))
            for place, index in enumerate(level.tolist()):
                if self.rows[index].kind == "closing":
                    close(index, span[place])
            ahead, out, cosines, sines = (part.index_select(0, rows) for part in (along, across, cosine, sine))
            cosines, sines = out * cosines, out * sines
            for part, start, *frame in zip(x, origin, axis, cross(normal, axis), normal, strict=True):
                part.index_copy_(
                    0, atoms, start.addcmul(ahead, frame[0]).addcmul_(cosines, frame[1]).addcmul_(sines, frame[2])
                )
        # The logarithm of r is NaN for a negative length, whose square would pass.
        log_volume = self._log_volume(first, volume) + (0 * r.amin(0).log() if self.rows else 0)
        return x.permute(2, 1, 0).contiguous(), log_volume

    def _log_volume(self, first: Tensor, volume: Tensor) -> Tensor:
        return 2 * first.log().sum(0) + volume.log().sum(0) + self.log_rotations


def _unit(vector: Vector) -> tuple[Vector, Tensor]:
    length = dot(vector, vector).sqrt()
    return [part / length for part in vector], length


def _rows(bonded: Graph, x: np.ndarray) -> tuple[list[int], list[Row]]:
    """The first two atoms, and a row for each other one. A ring is complete before anything hangs on it."""
    rings = {(a, b): smallest_ring(bonded, a, b) for a, others in enumerate(bonded) for b in others}

    def in_line(a: int, b: int, c: int) -> bool:
        one, other = x[a] - x[b], x[c] - x[b]
        return bool(np.linalg.norm(np.cross(one, other)) < _IN_LINE * np.linalg.norm(one) * np.linalg.norm(other))

    def unplaced_stretch(parent: int, atom: int) -> float:
        return next((count for count, other in enumerate(rings[parent, atom]) if other in anchors), math.inf)

    corners = [(a, b, c) for b, others in enumerate(bonded) for a in others for c in others if a != c]
    if not corners:
        return list(range(len(bonded))), []
    distances = np.linalg.norm(x - x.mean(0), axis=1)
    second, root, third = min(
        corners,
        key=lambda c: (in_line(*c), rings[c[1], c[0]][-2:-1] != [c[2]], distances[c[1]], -len(bonded[c[0]]), c),
    )
    anchors = {root: second, second: root}  # In the order of placing: each atom's parent, which is its children's back.
    rows: list[Row] = []
    while len(anchors) < len(bonded):
        ranks = {atom: rank for rank, atom in enumerate(anchors)}
        parent, atom = (root, third) if not rows else min(
            ((a, b) for a in anchors for b in bonded[a] if b not in anchors),
            key=lambda bond: (unplaced_stretch(*bond), ranks[bond[0]], -len(bonded[bond[1]]), bond[1]),
        )  # fmt: skip
        others = sorted(bonded[atom] & anchors.keys() - {parent}, key=ranks.__getitem__)
        closes = bool(others) and not in_line(parent, atom, others[0])
        back = others[0] if closes else anchors[parent]
        side = min(
            anchors.keys() - {parent, back},
            key=lambda a: (
                in_line(a, parent, back) if a in bonded[parent] else in_line(a, back, parent),
                a not in bonded[parent],
                a not in bonded[back],
                0 if a in bonded[parent] | bonded[back] else np.linalg.norm(x[a] - x[back]),
                ranks[a],
            ),
            default=atom,
        )
        kind = "closing" if closes else "straight" if in_line(back, parent, atom) else "bent"
        rows.append(Row(atom, parent, back, side, kind))
        anchors[atom] = parent
    return [root, second], rows
