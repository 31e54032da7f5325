"""Rigid turns of part of a molecule about a bond.

Such a turn changes the dihedrals about that bond and nothing else that is bonded, and it keeps volume. So it crosses a
torsional barrier in one Monte Carlo move, and carries a configuration from one value of a dihedral to the next.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import openmm
import torch
from torch import Tensor

from neuralfe.molecules.layout import Vector, cross, difference, dot
from neuralfe.molecules.molecule import Molecule
from neuralfe.molecules.openmm_forces import OpenMMForces
from neuralfe.runtime.noise import integers, uniform

_ISOMER_BARRIER = 50.0  # kJ/mol. Peptide and double bonds lie above: their cis and trans forms are different molecules.


def neighbours(molecule: Molecule) -> list[set[int]]:
    """The atoms bonded to each: by the topology, or where that names none for an atom, by the harmonic bonds."""
    pairs = [(first.index, second.index) for first, second in molecule.topology.bonds()]
    named = {atom for pair in pairs for atom in pair}
    for force in molecule.system.getForces():
        if isinstance(force, openmm.HarmonicBondForce):
            springs = (force.getBondParameters(bond)[:2] for bond in range(force.getNumBonds()))
            pairs += [(first, second) for first, second in springs if not {first, second} <= named]
    bonded: list[set[int]] = [set() for _ in range(molecule.atoms)]
    for first, second in pairs:
        bonded[first].add(second)
        bonded[second].add(first)
    return bonded


@dataclass(frozen=True)
class Rotor:
    """The atoms `side`, which hang on `base` by its bond to `tip` alone. `tip` is one of them.

    `dihedral` is a chain of four atoms about that bond; it repeats an atom where the bond is at an end of the molecule.
    """

    base: int
    tip: int
    side: frozenset[int]
    dihedral: tuple[int, int, int, int]

    @classmethod
    def about(cls, bonded: Sequence[set[int]], base: int, tip: int) -> "Rotor | None":
        """None if the two atoms are not bonded, or lie in a ring."""
        side, frontier = {tip}, bonded[tip] - {base}
        while frontier:
            side |= frontier
            frontier = set().union(*(bonded[atom] for atom in frontier)) - side
        if base not in bonded[tip] or base in side:
            return None
        first, last = (
            max(sorted(bonded[end] - {other}), key=lambda atom: len(bonded[atom]), default=end)
            for end, other in ((base, tip), (tip, base))
        )
        return cls(base, tip, frozenset(side), (first, base, tip, last))

    def keeps(self, atoms: Collection[int]) -> bool:
        """Whether a turn leaves the shape of these atoms as it is."""
        off_axis = set(atoms) - {self.base, self.tip}
        return off_axis <= self.side or not off_axis & self.side


def turn_shift(points: Vector, base: Vector, tip: Vector, angle: Tensor) -> Vector:
    """How far a turn by `angle` about the line from `base` to `tip` moves `points`: Rodrigues's formula."""
    bond = difference(tip, base)
    axis = [part * dot(bond, bond).rsqrt() for part in bond]
    along = cross(axis, difference(points, tip))
    sine, versine = angle.sin(), 1 - angle.cos()
    return [sine * first + versine * second for first, second in zip(along, cross(axis, along), strict=True)]


class Turns:
    """Turns of batches, (paths, atoms, 3), about any of `rotors`."""

    def __init__(self, rotors: Sequence[Rotor], atoms: int) -> None:
        self.axes = torch.tensor([[rotor.base, rotor.tip] for rotor in rotors])
        self.sides = torch.tensor([[atom in rotor.side for atom in range(atoms)] for rotor in rotors])

    def turn(self, x: Tensor, which: Tensor, angle: Tensor) -> Tensor:
        """Adds `angle` to the dihedrals about rotor number `which`; both are (paths,)."""
        base, tip = (end.unbind(-1) for end in x.take_along_dim(self.axes.to(x.device)[which, :, None], 1).split(1, 1))
        shift = torch.stack(tuple(turn_shift(x.unbind(-1), base, tip, angle[:, None])), -1)
        return x + self.sides.to(x)[which, :, None] * shift

    def jump(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """A symmetric proposal: one turn, or for half the paths two, each by up to 180° or by up to 45°."""
        for fraction in (1.0, 0.5)[: len(self.axes)]:
            taken, reach, angle = uniform((3, len(x)), x, generator)
            angle = (2 * angle - 1) * torch.where(reach < 0.6, math.pi, math.pi / 4) * (taken < fraction)
            x = self.turn(x, integers(len(self.axes), (len(x),), generator), angle)
        return x


def all_rotors(*forms: Molecule) -> list[Rotor]:
    """One for each bond that lies neither in a ring nor at an end, in any of these forms of one molecule."""
    bonded = _bonded_in_any(forms)
    bonds = [(base, tip) for base, tips in enumerate(bonded) for tip in sorted(tips) if base < tip]
    inner = (bond for bond in bonds if all(len(bonded[atom]) > 1 for atom in bond))
    return list(filter(None, (Rotor.about(bonded, *bond) for bond in inner)))


def conformer_rotors(*forms: Molecule, keeping: Collection[int] = ()) -> list[Rotor]:
    """The rotors whose turns lead to other conformers: none that spins a methyl group or its like, none that separates
    isomers, and none that deforms the atoms `keeping`.
    """
    molecule, bonded = forms[0], _bonded_in_any(forms)

    def only_spins(base: int, tip: int) -> bool:
        ends = bonded[tip] - {base}
        masses = {molecule.masses[end].item() for end in ends}
        return len(ends) == 3 and len(masses) == 1 and all(len(bonded[end]) == 1 for end in ends)

    torsions = [_torsion_forces(form) for form in forms]
    return [
        rotor
        for rotor in all_rotors(*forms)
        if not (only_spins(rotor.base, rotor.tip) or only_spins(rotor.tip, rotor.base))
        and rotor.keeps(keeping)
        and all(_barrier(molecule, rotor, forces) < _ISOMER_BARRIER for forces in torsions)
    ]


def _bonded_in_any(forms: Sequence[Molecule]) -> list[set[int]]:
    return [set().union(*sets) for sets in zip(*map(neighbours, forms), strict=True)]


def _torsion_forces(molecule: Molecule) -> OpenMMForces:
    kinds = [type(force).__name__ for force in molecule.system.getForces()]
    return OpenMMForces(molecule.system, [index for index, kind in enumerate(kinds) if "Torsion" in kind])


def _barrier(molecule: Molecule, rotor: Rotor, torsions: OpenMMForces) -> float:
    angles = torch.arange(24, dtype=torch.float64) * math.pi / 12
    x = Turns([rotor], molecule.atoms).turn(molecule.positions.expand(24, -1, -1), torch.zeros(24).long(), angles)
    return float(np.ptp(torsions(x.numpy())[0]))
