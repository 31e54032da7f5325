"""A dihedral's profile as an alchemical change, which needs no constraint.

Let T(x, λ) turn one side of the bond until the dihedral is λ. Turns keep volume, so

    ∫ e^{−βV(T(x, λ))} dx = 2π ∫ e^{−βV(x)} δ(φ(x) − λ) dx.

Steps then need no projection, and a change of λ strains no bond and no angle.
"""

import torch
from torch import Tensor

from neuralfe.molecules.bonds import neighbours
from neuralfe.molecules.coordinates import Dihedral
from neuralfe.molecules.energy import MolecularEnergy, one_number
from neuralfe.molecules.molecule import Molecule
from neuralfe.molecules.rotors import Rotor, Turns


def rotor_of(molecule: Molecule, dihedral: Dihedral) -> Rotor | None:
    """The rotor that changes `dihedral` at the rate at which it turns, if there is one."""
    first, base, tip, last = dihedral.indices
    rotor = Rotor.about(neighbours(molecule), base, tip)
    return rotor if rotor is not None and last in rotor.side and first not in rotor.side else None


class TurnedEnergy(MolecularEnergy):
    """V(T(x, λ)), in kJ/mol. The dihedral of x itself is free, and means nothing."""

    def __init__(self, molecule: Molecule, dihedral: Dihedral, rotor: Rotor) -> None:
        super().__init__(molecule)
        self.dihedral, self.turns = dihedral, Turns([rotor], molecule.atoms)

    def forward(self, x: Tensor, lam: Tensor | float) -> Tensor:  # type: ignore[override]
        return super().forward(self.turned(x, one_number(lam, x)))

    def turned(self, x: Tensor, lam: Tensor) -> Tensor:
        """T(x, λ), for x of shape (paths, atoms, 3)."""
        return self.turns.turn(x, torch.zeros(len(x), dtype=torch.int64, device=x.device), lam - self.dihedral(x))
