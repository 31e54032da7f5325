"""An ASE structure with its calculator, as a `State`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ase import Atoms, units
from torch import Tensor

from neuralfe.crystals.calculator import Calculations
from neuralfe.errors import InputError
from neuralfe.files.units import beta_in
from neuralfe.geometry.lattice import Lattice
from neuralfe.result import Result
from neuralfe.systems.black_box import black_box
from neuralfe.systems.state import State

_CLOSEST = 0.3  # Å. No bond is half as short.
_SMALL = 32  # Atoms.


def crystal(atoms: Any, *, temperature: float) -> State:
    """The `State` of an ASE `Atoms` with its calculator, at `temperature` in kelvin and at fixed cell.

    Its F is the whole cell's classical Helmholtz energy in eV, F = −kT ln[(V/N)·Z₁/∏Λᵢ³], where Z₁ pins one atom and
    keeps each other at its own site, and Λᵢ is atom i's thermal wavelength. `atoms` is left as it is.
    """
    return Crystal(atoms, temperature)


class Crystal(State):
    unit = "eV"

    def __init__(self, atoms: Any, temperature: float) -> None:
        beta = beta_in("eV", temperature)
        _check(atoms)
        wavelengths = 2 * math.pi * units._hbar * units.J * units.s * np.sqrt(beta / (2 * math.pi * atoms.get_masses()))
        self.kinetic = 3 * float(np.log(wavelengths).sum()) / beta  # What the momenta add to F, with lengths in Å.
        self.calculations = Calculations(atoms)
        potential = black_box(self.calculations)
        super().__init__(
            lambda x: potential(x) + self.kinetic,
            start=atoms.get_positions(),
            beta=beta,
            masses=atoms.get_masses(),
            species=atoms.numbers,
            symmetries="translation",
            max_heat=1.0,
        )
        self.cell = torch.tensor(atoms.cell.array)
        self.probe_widths = torch.full_like(self.examples[0], 0.01)

    def _probe(self) -> None:
        """None is needed: the calculator sees one configuration at a time, and each of its answers is checked."""

    def identifying_values(self, x: Tensor, lams: Sequence[Tensor]) -> list[Tensor]:
        return super().identifying_values(x, lams[:1])

    @property
    def widths(self) -> Tensor:
        """Every method that explores begins with these."""
        raise InputError(
            "This method explores with millions of evaluations, and may melt a crystal. Use free_energy()."
        )

    def describe(self, result: Result) -> Result:
        found = dict(result.diagnostics)
        notes = [*found.get("notes", ()), "classical nuclei, with their thermal wavelengths; fixed cell"]
        if self.shape[0] < _SMALL:
            notes.append(f"{self.shape[0]} atoms hold few phonons: repeat the cell for the value of the bulk")
        if "minimum_energy" in found:
            found["minimum_energy"] -= self.kinetic
        return dataclasses.replace(result, diagnostics=found | {"notes": notes})


def _check(atoms: Any) -> None:
    if not isinstance(atoms, Atoms):
        raise InputError(f"atoms is a {type(atoms).__name__}; give one ase.Atoms, as from ase.io.read(path).")
    if atoms.calc is None or type(atoms.calc).__name__.startswith("SinglePoint"):
        raise InputError("atoms has no calculator that can give new forces. Set one: atoms.calc = EMT().")
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        raise InputError("The structure's positions or cell hold NaN or infinity. Check the file that it came from.")
    if not atoms.pbc.all() or abs(np.linalg.det(atoms.cell.array)) < 1e-6:
        raise InputError(
            "The structure is not periodic along three axes. Use a format that keeps the cell (CIF, POSCAR, extended "
            "XYZ), or set atoms.cell and atoms.pbc = True."
        )
    if len(atoms) < 2:
        raise InputError("The cell has fewer than two atoms, so nothing in it vibrates. Repeat it: atoms.repeat(4).")
    if atoms.constraints:
        raise InputError("The structure has constraints, but every atom must move. Remove them: del atoms.constraints.")
    spacing = Lattice.without_translations(torch.tensor(atoms.positions), torch.tensor(atoms.cell.array)).spacing
    if spacing.min() < _CLOSEST:
        raise InputError(
            f"Atom {int(spacing.argmin())} is {spacing.min():.2g} Å from another. Remove atoms that are listed twice, "
            "as on opposite faces of the cell, and give lengths in Å."
        )
