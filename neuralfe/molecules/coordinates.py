"""Reaction coordinates of a molecule: distances, angles and dihedrals between its atoms."""

import math
import operator
from typing import ClassVar

import torch
from torch import Tensor, nn

from neuralfe.errors import InputError
from neuralfe.molecules.molecule import Molecule
from neuralfe.molecules.vectors import Vector, bend, dihedral, dot


def atom_index(molecule: Molecule, atom: int | str) -> int:
    """The index, from 0, of an atom given by index or by name: 'ALA2:CA', or '2:CA', 'ALA:CA' or 'CA' if unique."""
    if isinstance(atom, str) and not atom.strip().removeprefix("-").isdecimal():
        return _named(molecule, atom.strip())
    try:
        index = int(atom) if isinstance(atom, str) else operator.index(atom)
    except TypeError:
        raise InputError(f"{atom!r} is no atom. Give an index, from 0, or a name such as 'ALA2:CA'.") from None
    if not 0 <= index < molecule.atoms:
        raise InputError(
            f"Atom index {index} is out of range: the molecule has {molecule.atoms} atoms, numbered from 0 to "
            f"{molecule.atoms - 1}."
        )
    return index


def _named(molecule: Molecule, text: str) -> int:
    residue, _, name = text.upper().rpartition(":")
    found = [
        atom.index
        for atom in molecule.topology.atoms()
        if atom.name.upper() == name
        and residue in ("", atom.residue.id, atom.residue.name.upper(), f"{atom.residue.name}{atom.residue.id}".upper())
    ]
    if len(found) == 1:
        return found[0]
    names = molecule.names
    choices = [f"{names[index]} ({index})" for index in found or range(molecule.atoms)]
    listed = ", ".join(choices[:30]) + (", …" if len(choices) > 30 else "")
    raise InputError(f"{len(found) or 'No'} atoms are named {text!r}. Give the name or the index of one of {listed}.")


class InternalCoordinate(nn.Module):
    """x of shape (paths, atoms, 3), in nm → (paths,). It depends only on the atoms `indices`."""

    size: ClassVar[int]
    unit: ClassVar[str]
    period: ClassVar[float | None] = None
    limits: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    selector: Tensor

    def __init__(self, molecule: Molecule, *atoms: int | str) -> None:
        super().__init__()
        self.indices = tuple(atom_index(molecule, atom) for atom in atoms)
        if len(self.indices) != self.size or len(set(self.indices)) != self.size:
            raise InputError(f"{type(self).__name__} needs {self.size} different atoms, but got {list(self.indices)}.")
        self.label = f"{type(self).__name__.lower()} {', '.join(molecule.names[index] for index in self.indices)}"
        # One product picks the atoms, subtracts them and puts the paths last; its gradient needs no scatter.
        links = nn.functional.one_hot(torch.tensor(self.indices), molecule.atoms).diff(dim=0)
        self.register_buffer("selector", torch.kron(links, torch.eye(3, dtype=torch.int64)).float(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        parts = (self.selector.to(x) @ x.flatten(1).T).unbind()
        return self.measure(*(parts[start : start + 3] for start in range(0, len(parts), 3)))

    def measure(self, *links: Vector) -> Tensor:
        """The coordinate, from the vectors that lead from each atom to the next."""
        raise NotImplementedError


class Distance(InternalCoordinate):
    """Distance(molecule, i, j), in nm."""

    size, unit, limits = 2, "nm", (0.0, math.inf)

    def measure(self, *links: Vector) -> Tensor:
        return dot(links[0], links[0]).sqrt()


class Angle(InternalCoordinate):
    """Angle(molecule, i, j, k): the angle at j, in radians, from 0 to π."""

    size, unit, limits = 3, "rad", (0.0, math.pi)

    def measure(self, *links: Vector) -> Tensor:
        return bend(*links)


class Dihedral(InternalCoordinate):
    """Dihedral(molecule, i, j, k, l): the twist about j–k, in radians, from −π to π, with IUPAC's sign and cis at 0."""

    size, unit, period = 4, "rad", 2 * math.pi

    def measure(self, *links: Vector) -> Tensor:
        return dihedral(*links)
