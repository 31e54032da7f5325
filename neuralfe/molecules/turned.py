"""A dihedral's profile as an alchemical change, which needs no constraint.

Let T(x, λ) turn one side of the bond until the dihedral is λ. Turns keep volume, so

    ∫ e^{−βV(T(x, λ))} dx = 2π ∫ e^{−βV(x)} δ(φ(x) − λ) dx.

Steps then need no projection, and a change of λ strains no bond and no angle.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from neuralfe.molecules.coordinates import Dihedral
from neuralfe.molecules.energy import ForceField, one_number, through_openmm
from neuralfe.molecules.layout import difference, stored
from neuralfe.molecules.molecule import Molecule
from neuralfe.molecules.openmm_forces import OpenMMForces
from neuralfe.molecules.parameters import tabulate
from neuralfe.molecules.rotors import Rotor, neighbours, turn_shift


def rotor_of(molecule: Molecule, dihedral: Dihedral) -> Rotor | None:
    """The rotor that changes `dihedral` at the rate at which it turns, if there is one."""
    first, base, tip, last = dihedral.indices
    rotor = Rotor.about(neighbours(molecule), base, tip)
    return rotor if rotor is not None and last in rotor.side and first not in rotor.side else None


class TurnedEnergy(ForceField):
    """V(T(x, λ)), in kJ/mol. The dihedral of x itself is free, and means nothing."""

    side: Tensor

    def __init__(self, molecule: Molecule, dihedral: Dihedral, rotor: Rotor) -> None:
        tables, others = tabulate(molecule.system, {})
        super().__init__(molecule, [tables], [OpenMMForces(molecule.system, others)])
        self.dihedral = dihedral
        side = torch.tensor([float(atom in rotor.side) for atom in range(molecule.atoms)])
        self.register_buffer("side", side[:, None, None], persistent=False)

    def forward(self, x: Tensor, lam: Tensor | float) -> Tensor:
        lam = one_number(lam, x)
        # λ takes the place of the one force field's share, so that the turn is compiled with the forces.
        energy = self.tabulated(x, (lam,))
        return energy + through_openmm(self.others[0], self.turned(x, lam)) if self.black_box_forces else energy

    def turned(self, x: Tensor, lam: Tensor) -> Tensor:
        """T(x, λ), for x of shape (paths, atoms, 3)."""
        return self._turned_blocks(x[..., None], lam)[..., 0]

    def of_blocks(self, blocks: Tensor, fractions: Sequence[Tensor]) -> Tensor:
        return super().of_blocks(self._turned_blocks(blocks, fractions[0]), ())

    def _turned_blocks(self, blocks: Tensor, lam: Tensor) -> Tensor:
        atoms = [blocks[:, atom, None].unbind(2) for atom in self.dihedral.indices]
        present = self.dihedral.measure(*(difference(head, tail) for tail, head in itertools.pairwise(atoms)))
        shift = turn_shift(blocks.unbind(2), atoms[1], atoms[2], lam - present)
        return stored(blocks + self.side.to(blocks) * torch.stack(tuple(shift), 2))
