"""An ASE structure with its calculator, as a `State`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ase import units
from ase.neighborlist import natural_cutoffs, neighbor_list
from scipy.special import gammaln
from torch import Tensor

from neuralfe.crystals.calculator import Calculations
from neuralfe.crystals.phonons import HBAR, quantum_correction, size_error
from neuralfe.crystals.structure import FOR_MOLECULES, check_atoms, check_sites, is_extended
from neuralfe.errors import InputError, finite
from neuralfe.files.units import beta_in
from neuralfe.result import Array, Result, with_error
from neuralfe.systems.black_box import black_box
from neuralfe.systems.material import Material
from neuralfe.systems.state import State

_BONDED = 1.25  # Times the sum of two covalent radii.
_SMALL = 0.1  # The error of size, in kT per atom, from which a cell is called small.
_FEWEST_IN_A_LIQUID = 8


def crystal(atoms: Any, *, temperature: float, pressure: float | None = None) -> State:
    """The `State` of an ASE `Atoms` with its calculator, at `temperature` in kelvin.

    Its F is the whole cell's classical Helmholtz energy in eV, F = −kT ln[(V/N)·Z₁/∏Λᵢ³], where Z₁ pins one atom and
    keeps each other at its own site, and Λᵢ is atom i's thermal wavelength. If the calculator holds the atoms in
    place, as springs to fixed points do, the integral over that well replaces (V/N)·Z₁. `atoms` is left as it is.

    With a `pressure` in GPa, the result is G: the least F + PV over the cell's size and shape.
    """
    return Crystal(atoms, temperature, pressure)


def liquid(atoms: Any, *, temperature: float, pressure: float | None = None) -> State:
    """The `State` of the liquid or gas of these `atoms`, in their cell, at `temperature` in kelvin.

    Its F is the whole cell's in eV, −kT ln[∫ e^(−βU) dx/(∏ N_s! ∏ Λᵢ³)], with N_s atoms of each element. With a
    `pressure` in GPa, the result is G: the least F + PV over the volume. The positions are not used.
    """
    return Liquid(atoms, temperature, pressure)


class Phase(State):
    """With several `temperatures`, it is a sweep, and `temperature` is their last."""

    unit = "eV"
    solid: bool

    def __init__(
        self, atoms: Any, temperature: float, pressure: float | None = None, temperatures: Array | None = None
    ) -> None:
        beta = beta_in("eV", temperature)
        check_atoms(atoms)
        self.pressure = None if pressure is None else finite("pressure", pressure, "Give it in GPa.")
        self.calculations = Calculations(atoms, strained=pressure is not None)
        self.structure, start = atoms.copy(), self._start(atoms)
        self.structure.calc = atoms.calc
        self.kinetic = float(self._momenta(np.array(1 / beta))) / beta
        pressure = None if self.pressure is None else self.pressure * units.GPa
        potential, constant = black_box(self.calculations), self.kinetic + (pressure or 0.0) * atoms.get_volume()
        super().__init__(
            lambda x: potential(x) + constant,
            start=start,
            beta=beta,
            masses=atoms.get_masses(),
            species=atoms.numbers,
            symmetries="translation",
            max_heat=1.0,
        )
        self.cell = torch.tensor(atoms.cell.array)
        self.probe_widths = torch.full_like(self.examples[0], 0.01)
        self.wants_profile = temperatures is not None
        self.thermal = np.array([1 / beta]) if temperatures is None else temperatures / temperature / beta
        if self.wants_profile or pressure is not None or not self.solid:
            self.material = Material(
                self._evaluate,
                start,
                atoms.cell.array.copy(),
                np.unique(atoms.numbers, return_inverse=True)[1],
                self.solid,
                self.thermal,
                pressure,
                self._momenta,
                temperatures,
            )

    def _start(self, atoms: Any) -> Array:
        raise NotImplementedError

    def _momenta(self, thermal: Array) -> Array:
        """3 Σ ln Λᵢ, with lengths in Å, at each kT."""
        wavelengths = HBAR * np.sqrt(2 * math.pi / (self.structure.get_masses() * thermal[..., None]))
        return np.asarray(3 * np.log(wavelengths).sum(-1))

    def _evaluate(self, positions: Array, cell: Array) -> tuple[float, Array, Array | None]:
        self.meter.charge(1)
        return self.calculations.in_cell(positions, cell)

    def over(self, temperatures: Array) -> "Phase":
        return type(self)(self.structure, float(temperatures[-1]), self.pressure, temperatures)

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

    def _at_each(self, name: str, values: Array) -> dict[str, Any]:
        """The value at the last temperature; in a sweep, all of them too, under the plural."""
        return {name: float(values[-1])} | ({f"{name}s": values.tolist()} if self.wants_profile else {})

    def describe(self, result: Result) -> Result:
        found, atoms, warnings = dict(result.diagnostics), self.shape[0], result.warnings
        notes, cell = list(found.get("notes", ())), "fixed cell"
        if self.material is not None:
            found |= {"atoms": atoms, "per_atom": result.delta_f / atoms, "per_atom_stderr": result.stderr / atoms}
            notes.insert(0, f"per atom, of {atoms}: {with_error(result.delta_f / atoms, result.stderr / atoms)} eV")
        if self.pressure is not None:
            found["pressure"], cell = self.pressure, f"{self.pressure:g} GPa"
            cell += f", and {found['volume'] / atoms:.5g} Å³ per atom" if "volume" in found else ""
        notes.append(f"classical nuclei, with their thermal wavelengths; {cell}")
        if not math.isfinite(result.delta_f):
            return dataclasses.replace(result, diagnostics=found | {"notes": notes[self.material is not None :]})
        if math.isfinite(quantum := found.get("quantum_correction", math.nan)):
            notes.append(f"harmonic quantum nuclei add {quantum:.4g} eV, or {1e3 * quantum / atoms:.3g} meV per atom")
        if math.isfinite(size := found.get("size_error", math.nan)):
            apart = (
                f"about {float(f'{1e3 * abs(size):.2g}'):g} meV per atom {'below' if size < 0 else 'above'} the bulk's"
            )
            notes.append(f"this cell's value is {apart}")
            if result.reliable and abs(size) * self.beta > _SMALL:
                warnings += (
                    f"The value is right for this cell, but {atoms} atoms are few, and it lies {apart}. Repeat the "
                    "cell: atoms.repeat(3), or --repeat 3.",
                )
        return dataclasses.replace(result, warnings=warnings, diagnostics=found | {"notes": notes})


class Crystal(Phase):
    solid = True

    def _start(self, atoms: Any) -> Array:
        check_sites(atoms)
        return np.array(atoms.get_positions())

    def from_hessian(self, sites: Array, cell: Array, hessian: Array) -> dict[str, Any]:
        quantum = quantum_correction(hessian, self.structure.get_masses(), self.thermal)
        size = size_error(hessian, sites, cell, self.thermal) / len(sites)
        return self._at_each("quantum_correction", quantum) | self._at_each("size_error", size)

    def describe(self, result: Result) -> Result:
        result = super().describe(result)
        found, warnings = dict(result.diagnostics), result.warnings
        if "minimum_energy" in found:
            found["minimum_energy"] -= self.kinetic
        if found.get("unstable_modes") and result.reliable:
            warnings += (
                f"{found['unstable_modes']} modes are unstable at zero temperature. In this cell heat keeps the atoms "
                "about their sites, but a larger or freer cell may take another structure. Try --repeat or --pressure.",
            )
        if found.get("left_sites") and self._is_molecular():
            warnings += (
                "The structure is made of separate molecules, which may only have turned. One molecule in a box is no "
                f"crystal. {FOR_MOLECULES}",
            )
        return dataclasses.replace(result, warnings=warnings, diagnostics=found)

    def _is_molecular(self) -> bool:
        radii = natural_cutoffs(self.structure, _BONDED)
        return len(neighbor_list("i", self.structure, radii)) > 0 and not is_extended(self.structure, radii)


class Liquid(Phase):
    solid = False

    def _start(self, atoms: Any) -> Array:
        """A grid, on which no atoms overlap whatever the given positions are."""
        if len(atoms) < _FEWEST_IN_A_LIQUID:
            raise InputError(f"{len(atoms)} atoms make no liquid. Repeat the cell: atoms.repeat(4), or --repeat 4.")
        counts = np.ceil(atoms.cell.lengths() * (len(atoms) / atoms.cell.lengths().prod()) ** (1 / 3) - 1e-9)
        grid = np.indices(tuple(counts.astype(int))).reshape(3, -1).T / counts
        return np.array(grid[np.linspace(0, len(grid) - 1, len(atoms)).round().astype(int)] @ atoms.cell.array)

    def _momenta(self, thermal: Array) -> Array:
        """With the ways to exchange like atoms."""
        return np.asarray(super()._momenta(thermal) + gammaln(np.bincount(self.structure.numbers) + 1).sum())

    def describe(self, result: Result) -> Result:
        """Fixed numbers of atoms raise βF by ½ ln det(2π·their covariance in an open cell of the bulk).

        That is ½ ln(2πN²·Var ln V) for the total. Mixing is taken to be ideal.
        """
        found, counts = dict(result.diagnostics), np.unique(self.structure.numbers, return_counts=True)[1]
        if "volume_spread" in found:
            fixed = np.log(2 * math.pi * counts).sum() / 2 + math.log(math.sqrt(counts.sum()) * found["volume_spread"])
            found |= self._at_each("size_error", fixed * self.thermal / counts.sum())
        return super().describe(dataclasses.replace(result, diagnostics=found))
