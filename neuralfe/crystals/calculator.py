"""Calls of an ASE calculator: checked, and remembered on disk where a job may have to resume."""

import io
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import ase.io
import numpy as np
import torch
from ase import Atoms

from neuralfe.errors import InputError
from neuralfe.result import Array
from neuralfe.runtime.evaluation_log import EvaluationLog

FAILED = "failed.extxyz"
_GRID = 1e-8  # Å. Configurations that round to the same multiples of it are the same.


class Calculations:
    """Energies, (count,), and forces at positions of shape (count, atoms, 3), one configuration at a time.

    With `strained`, each has a cell of its own, and the calculator's stress is taken too.
    """

    def __init__(self, atoms: Atoms, strained: bool = False) -> None:
        self.strained, self.cell = strained, atoms.cell.array.copy()
        self._has_stress: bool | None = None  # Once it is known.
        self.atoms, self.calculator = atoms.copy(), atoms.calc
        self.atoms.calc = self.calculator
        del self.atoms.constraints  # Only those that hold nothing get this far.
        self._force_consistent: bool | None = None  # Whether the calculator offers that energy, once it is known.
        self.log: EvaluationLog | None = None

    def __call__(self, positions: Array) -> tuple[Array, Array]:
        rows = self._rows(positions, self.cell)
        return rows[:, 0], rows[:, 1 : 1 + 3 * len(self.atoms)].reshape(positions.shape)

    def in_cell(self, positions: Array, cell: Array) -> tuple[float, Array, Array | None]:
        """U, ∂U/∂x and ∂U/∂(strain) of one configuration. The last is None where there is no stress."""
        energy, forces, stress = np.split(self._rows(positions[None], cell)[0], [1, 1 + positions.size])
        virial = stress * abs(np.linalg.det(cell)) if self.strained and np.isfinite(stress).all() else None
        return float(energy[0]), -forces.reshape(positions.shape), virial

    def keep_in(self, path: Path) -> EvaluationLog:
        """A row of the log holds the energy, then the forces, then any stress."""
        self.log = EvaluationLog(path, 1 + 3 * len(self.atoms) + 6 * self.strained, "calculator", _GRID)
        return self.log

    def _rows(self, positions: Array, cell: Array) -> Array:
        points = np.append(positions, np.tile(cell, (len(positions), 1, 1)), 1) if self.strained else positions
        return np.stack([*self._each(points)]) if self.log is None else self.log.rows(points, self._each)

    def _each(self, points: Array) -> Iterator[Array]:
        return map(self._one, points)

    @torch.enable_grad()  # A machine-learned calculator finds its forces by autograd, whatever mode it is called in.
    def _one(self, point: Array) -> Array:
        """`point` holds the positions, then any cell."""
        self.atoms.positions = positions = point[: len(self.atoms)]
        if self.strained:
            self.atoms.cell = point[-3:]
        try:
            # A calculator that is asked for a derivative finds the energy on the way, but not always the reverse.
            stress = self._stress() if self.strained else np.empty(0)
            forces = np.array(self.atoms.get_forces(), dtype=np.float64)
            row = np.append(np.float64(self._energy()), forces)
        except Exception as error:
            self._fail(f"raised {type(error).__name__}: {error}", error)
        if len(row) != 1 + positions.size:
            self._fail(f"returned forces of shape {forces.shape} for {len(positions)} atoms")
        if not np.isfinite(row).all():
            self._fail(f"returned NaN or infinity in its {'forces' if np.isfinite(row[0]) else 'energy'}")
        return np.append(row, stress)

    def _stress(self) -> Array:
        """NaN if the calculator has none."""
        if self._has_stress is not False:
            try:
                stress, self._has_stress = np.array(self.atoms.get_stress(), dtype=np.float64), True
                return stress
            except (NotImplementedError, KeyError, AttributeError):
                self._has_stress = False
        return np.full(6, np.nan)

    def _energy(self) -> float:
        """The energy whose gradient the forces are. With electronic smearing, that is the electrons' free energy."""
        if self._force_consistent is not False:
            try:
                energy = self.atoms.get_potential_energy(force_consistent=True)
            except (NotImplementedError, KeyError, TypeError):  # It has none, or does not know the argument.
                if self._force_consistent:
                    raise
                energy = None
            self._force_consistent = energy is not None
            if self._force_consistent:
                return energy
        energy = self.atoms.get_potential_energy()
        # Some calculators compute it without listing it among their properties.
        smeared = (getattr(self.calculator, "results", None) or {}).get("free_energy")
        return energy if smeared is None else smeared

    def _save(self, path: Path) -> None:
        """With the moments, charges and `info` that the calculator saw, as far as the format can hold them."""
        atoms = self.atoms.copy()
        for key, value in self.atoms.info.items():
            try:
                ase.io.write(io.StringIO(), Atoms("H", info={key: value}), format="extxyz")
            except (TypeError, ValueError, AttributeError):
                del atoms.info[key]
        ase.io.write(path, atoms)

    def _fail(self, what: str, cause: Exception | None = None) -> NoReturn:
        folder = Path(tempfile.mkdtemp(prefix="neuralfe-")) if self.log is None else self.log.path.parent
        try:
            self._save(folder / FAILED)
            saved = f"The configuration is saved in {folder / FAILED}. Try the calculator on it; if atoms are"
        except (OSError, ValueError, KeyError) as error:  # The calculator's failure is the one to report.
            saved = f"The configuration could not be saved as {folder / FAILED} ({error}). If atoms came"
        kept = "" if self.log is None else " The evaluations so far are kept, and the same command goes on from them."
        raise InputError(
            f"The calculator {type(self.calculator).__name__} {what}\n{saved} very close, lower the temperature.{kept}"
        ) from cause
