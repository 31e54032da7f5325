"""The sites of a periodic solid, and the translations that map them onto each other."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_TOLERANCE = 0.01  # Of the distance between neighbours.


@dataclass(frozen=True, eq=False)
class Lattice:
    """`sites` is (atoms, d), and the rows of `cell`, (d, d), are its edges. `moves`, (translations, atoms), holds the
    site to which each translation takes each atom; the first is the identity.
    """

    sites: Tensor
    cell: Tensor
    moves: Tensor

    @classmethod
    def without_translations(cls, sites: Tensor, cell: Tensor) -> "Lattice":
        return cls(sites, cell, torch.arange(len(sites), device=sites.device)[None])

    def with_translations(self, species: Tensor | None) -> "Lattice":
        """With every translation that geometry allows. Whether the energy shares them is for the caller to test."""
        sites, moves = self.sites, []
        kinds = torch.zeros_like(self.moves[0]) if species is None else species.to(sites.device)
        tolerance = _TOLERANCE * float(self.spacing.min())
        shifts = sites[kinds == kinds[0]] - sites[0]
        while len(shifts):
            distance, move = self._wrap(sites[:, None] + shifts[0] - sites).norm(dim=-1).min(1)
            shifts, fits = shifts[1:], (distance < tolerance) & (kinds[move] == kinds)
            if fits.all():
                moves.append(move)
            else:  # The site that spoiled this shift, such as a defect's, spoils most others too.
                spoiler = self._wrap(sites[~fits][0] + shifts[:, None] - sites).norm(dim=-1).min(1).values
                shifts = shifts[spoiler < tolerance]
        table = torch.stack(moves)
        # Sites at the edge of the tolerance can leave a set of moves that is no group.
        closed = (table.min(0).values[table] == table.min(0).values).all() and len(sites) % len(table) == 0
        return Lattice(sites, self.cell, table) if closed else self

    def _wrap(self, gap: Tensor) -> Tensor:
        fractions = gap @ torch.linalg.inv(self.cell)
        return (fractions - fractions.round()) @ self.cell

    @cached_property
    def spacing(self) -> Tensor:
        """Each site's distance from its nearest neighbour, (atoms,)."""
        gaps = self._wrap(self.sites[:, None] - self.sites)
        nearest = torch.full_like(self.sites[:, 0], torch.inf)
        for image in itertools.product((-1.0, 0.0, 1.0), repeat=len(self.cell)):
            distance = (gaps + self.cell.new_tensor(image) @ self.cell).norm(dim=-1)
            nearest = nearest.minimum((distance if any(image) else distance.fill_diagonal_(torch.inf)).min(1).values)
        return nearest

    @cached_property
    def basis(self) -> Tensor:
        """The atoms of one primitive cell."""
        return self.moves.min(0).values.unique()

    def matrix_from(self, rows: Tensor) -> Tensor:
        """The matrix that commutes with the translations, given its rows for the `basis`, (len(basis)·d, atoms·d)."""
        count, d = self.sites.shape
        blocks = rows.new_empty(count, count, d, d)
        own = rows.reshape(-1, d, count, d).transpose(1, 2)
        blocks[self.moves[:, self.basis, None], self.moves[:, None]] = own
        return blocks.transpose(1, 2).reshape(count * d, count * d)

    def average(self, value: Tensor) -> Tensor:
        """A flat displacement, (atoms·d,), or a matrix of two, averaged over the translations."""
        count, d = self.sites.shape
        if value.ndim == 1:
            return value.reshape(count, d)[self.moves].mean(0).reshape(-1)
        blocks = value.reshape(count, d, count, d).transpose(1, 2)
        own = blocks[self.moves[:, self.basis, None], self.moves[:, None]].mean(0)
        return self.matrix_from(own.transpose(1, 2).reshape(-1, count * d))
