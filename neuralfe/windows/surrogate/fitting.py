"""Least squares on forces, energies and virials, and the choice of the cheapest form that fits."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import solve

from neuralfe.result import Array
from neuralfe.windows.surrogate.basis import REACHES, WITH_ANGLES, Basis, Form, Walls, shortest_distances
from neuralfe.windows.surrogate.kernel import Cell, Potential
from neuralfe.windows.surrogate.order import nearest
from neuralfe.windows.surrogate.walker import work_of

_CLOSE_ENOUGH, _AS_GOOD = 0.45, 1.2  # An SD in kT that costs Bennett's ratio little; and a factor on the best one.
_ENERGY_WEIGHT = 3.0  # Over what its residuals would give it, since the energy is what is to be matched.
_RIDGE, _ROUNDING = 1e-8, 1e-14
_FIRST_MISFIT, _LEAST_MISFIT = 1e-3, 1e-6  # Parts of the forces' variance that are expected to be left.
# The factors within which a basis's length, shortest distance and bond may change before a new one is made.
_LEAST_CHANGE, _MOST_CHANGE = (0.88, 0.82, 0.88), (1.14, 2.0, 1.14)
_LATEST = 8  # Frames, for the lengths and the offset.


@dataclass(frozen=True, eq=False)
class Frame:
    """One evaluation of the costly energy, at a sample for kT = `thermal`."""

    cell: Cell
    x: Array
    thermal: float
    energy: float
    gradient: Array
    virial: Array | None

    @property
    def strain(self) -> float:
        """About a thermal one, which turns a virial into an energy."""
        return 0.08 / math.sqrt(len(self.x))

    @cached_property
    def bond(self) -> float:
        return max(float(np.median(nearest(self.cell, self.x)[1])), 0.85 * self.cell.length)

    @cached_property
    def shortest(self) -> Array:
        return shortest_distances(self.cell, self.x)


@dataclass(frozen=True, eq=False)
class Fit:
    """The costly energy is about `potential` + `offset`, with an SD of `error` kT on frames that were left out."""

    potential: Potential
    offset: float
    error: float
    form: Form
    walls: Walls


@dataclass(frozen=True, eq=False)
class _Rows:
    """A frame's energy and virials under each function, in kT. The last column is the costly energy's."""

    energy: Array
    virials: Array


class Fitter:
    def __init__(self) -> None:
        self._basis: Basis | None = None
        self._rows: dict[Frame, _Rows] = {}
        self._forces = np.zeros(1)  # The sum of those frames' Gram matrices, which are too large to keep one by one.

    def fit(self, frames: list[Frame], forms: list[Form] | None = None, *, walled: bool = True) -> Fit:
        """The cheapest of the `forms` that is close enough, or nearly as good as the best.

        Unless it is `walled`, only pairs that still attract at their shortest distance are turned back.
        """
        thermal = max(frame.thermal for frame in frames)
        walls = Walls.inside(np.array([frame.shortest for frame in frames]), thermal if walled else 0.0)
        basis = self._basis_for(frames[-_LATEST:], float(walls.shortest.min()), len(walls.shortest))
        self._hold(frames, basis)
        forms = forms or [
            Form(reach, bodies) for reach, bodies in product(REACHES, range(2 + (basis.kinds <= WITH_ANGLES)))
        ]
        squares = _Squares(frames, [self._rows[frame] for frame in frames], self._forces, basis)
        strained = any(frame.virial is not None or frame.cell.volume != frames[0].cell.volume for frame in frames)
        solved = {form: squares.solve(basis.columns(form, strained)) for form in forms}
        good = max(_CLOSE_ENOUGH, _AS_GOOD * min(error for _, error in solved.values()))
        form = min(
            (form for form, (_, error) in solved.items() if error <= good),
            key=lambda form: work_of(form.reach, form.bodies),
        )
        coefficients, error = solved[form]
        potential = basis.potential(coefficients, walls)
        offset = np.mean([frame.energy - frame.cell.energy(potential, frame.x) for frame in frames[-_LATEST:]])
        return Fit(potential, float(offset), error, form, walls)

    def _hold(self, frames: list[Frame], basis: Basis) -> None:
        dropped = [frame for frame in self._rows if frame not in frames]
        if len(dropped) == len(self._rows):
            self._rows, self._forces, dropped = {}, np.zeros((basis.size + 1,) * 2), []
        for frame in dropped:
            self._forces -= _rows_of(frame, basis)[0]
            del self._rows[frame]
        for frame in frames:
            if frame not in self._rows:
                gram, self._rows[frame] = _rows_of(frame, basis)
                self._forces += gram

    def _basis_for(self, frames: list[Frame], shortest: float, kinds: int) -> Basis:
        """The last one, as long as the lengths that it was made for hold."""
        length, bond = np.mean([(frame.cell.length, frame.bond) for frame in frames], axis=0).tolist()
        old = self._basis
        change = np.divide((length, shortest, bond), 1.0 if old is None else (old.length, old.shortest, old.bond))
        if old is None or (change < _LEAST_CHANGE).any() or (change > _MOST_CHANGE).any():
            old, self._rows = Basis(kinds, length, shortest, bond), {}
        self._basis = old
        return old


def _rows_of(frame: Frame, basis: Basis) -> tuple[Array, _Rows]:
    """With the Gram matrix of its forces."""
    energies, gradients, virials = frame.cell.evaluate(basis.functions, frame.x)
    # A collision's force counts by its relative error.
    sizes = np.linalg.norm(frame.gradient, axis=1, keepdims=True)
    usual = max(2 * float(np.median(sizes)), 30 * frame.thermal / basis.shortest)
    forces = (np.append(gradients, frame.gradient[None], 0) / np.hypot(1, sizes / usual)).reshape(basis.size + 1, -1)
    strained = np.empty((0, basis.size + 1)) if frame.virial is None else np.append(virials, frame.virial[None], 0).T
    energy = np.append(energies, frame.energy).clip(-1e30, 1e30)
    return forces @ forces.T / frame.thermal, _Rows(energy / frame.thermal, frame.strain * strained / frame.thermal)


class _Squares:
    def __init__(self, frames: list[Frame], rows: list[_Rows], forces: Array, basis: Basis) -> None:
        self.basis, self.components = basis, len(frames) * frames[0].x.size
        self.forces, self.thermal = forces / self.components, max(frame.thermal for frame in frames)
        virials = np.concatenate([row.virials for row in rows])
        self.virials = virials.T @ virials / len(frames)
        # An offset that is linear in the temperature does no harm, so it is projected out.
        offsets = np.array([[frames[0].thermal / frame.thermal, 1.0] for frame in frames])
        projector = offsets @ np.linalg.pinv(offsets, rcond=1e-8)
        energies = np.stack([row.energy for row in rows])
        energies -= offsets[:, :1] * energies[0]
        self.energies, self.leverage = energies - projector @ energies, projector.diagonal()
        self.gram = self.energies.T @ self.energies / len(frames) + self.virials

    def solve(self, columns: Array) -> tuple[Array, float]:
        """The coefficients, and the SD in kT of the energies' errors, each with its own row left out."""
        chosen, count = np.flatnonzero(columns), len(self.energies)
        block, rows = np.ix_(chosen, chosen), self.energies[:, chosen]
        prior, misfit = (
            self.basis.roughness[block] / (self.components * self.thermal**2),
            _FIRST_MISFIT * self.forces[-1, -1],
        )
        solution, error = np.append(np.zeros(len(columns)), -1.0), math.inf
        weight = 1e-4 * self.forces[-1, -1] / max(self.gram[-1, -1], 1e-12)
        # A ridge on the splines would outweigh their prior, and pull a sparsely sampled core towards zero.
        ridge = np.diag(np.where(prior.diagonal() > 0, _ROUNDING, _RIDGE))
        for _ in range(2):
            matrix = self.forces[block] + misfit * prior + weight * self.gram[block]
            # A function that only dropped frames have met keeps a rounding error, of either sign.
            scale = np.sqrt(np.abs(matrix.diagonal()) + 1e-6 * np.median(matrix.diagonal()) + 1e-300)
            sides = np.column_stack([self.forces[chosen, -1] + weight * self.gram[chosen, -1], rows.T]) / scale[:, None]
            matrix = matrix / scale / scale[:, None] + ridge
            found = solve(matrix, sides, assume_a="sym", check_finite=False) / scale[:, None]
            solution[chosen] = found[:, 0]
            leverage = self.leverage + weight / count * (rows * found[:, 1:].T).sum(1)
            left_out = self.energies @ solution / (1 - leverage).clip(1e-3)
            error = math.sqrt(np.square(left_out).mean() + max(solution @ self.virials @ solution, 0.0))
            misfit = max(solution @ self.forces @ solution, _LEAST_MISFIT * self.forces[-1, -1])
            weight = _ENERGY_WEIGHT**2 * misfit / max(error, 1e-3) ** 2 * count / self.components
        return solution[:-1], error
