"""The surrogate's form, and its C kernel."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from neuralfe.errors import InputError
from neuralfe.result import Array
from neuralfe.runtime.native import library

ORDERS, _LANES = 4, 8  # As in the C file.
_STEP = 0.005  # Of finite differences, in (V/N)^⅓.
_Pointer = ctypes.c_void_p


class _Potential(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int) for name in ("bins", "radii", "angular_radii")),
        *((name, ctypes.c_float) for name in ("reach", "bin", "floor")),
        *((name, ctypes.c_double) for name in ("spring", "uniform")),
        *((name, _Pointer) for name in ("table", "radius", "quadratic", "angular")),
    ]


class _Cell(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int) for name in ("atoms", "kinds")),
        ("kind", _Pointer),
        *((name, ctypes.c_double * 9) for name in ("cell", "inverse")),
        ("sites", _Pointer),
    ]


class Moves(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int) for name in ("moves", "variates")),
        *((name, ctypes.c_float) for name in ("skin", "variates_reach")),
        ("beta", ctypes.c_double),
        *((name, _Pointer) for name in ("observed", "leash", "plan", "velocities", "counts", "sums")),
    ]


@cache
def kernel() -> ctypes.CDLL:
    try:
        built = library(Path(__file__).with_name("kernel.c"))
    except OSError as error:
        raise InputError(f"Liquids, pressures and sweeps need a kernel that is compiled once, but {error}.") from None
    built.evaluate.argtypes = [_Pointer, _Pointer, ctypes.c_int, _Pointer, _Pointer, _Pointer]
    built.neighbours.argtypes = [_Pointer, _Pointer, ctypes.c_float, ctypes.c_int, _Pointer]
    built.sample.argtypes = [_Pointer] * 4
    return built


def is_built() -> bool:
    try:
        return bool(kernel())
    except InputError:
        return False


def address(array: Any) -> int | None:
    return None if array is None else int(array.ctypes.data)


@dataclass(frozen=True, eq=False)
class Potential:
    """U = Σ_{i<j} φ(r_ij) + Σ_i Σ_jk Σ_l cos^l θ_jik · b(r_ij)ᵀ A_l b(r_ik) + spring·|x − sites|²/2 + uniform/V.

    `pairs`, (2, kinds, kinds, points), holds φ and φ′ at multiples of `bin`; both end in 0. The bond functions are
    b_a(r) = (1 − max(r, floor)/radius_a)₊², one set for each species of neighbour. A₀ is `densities`, (kinds, c, c)
    with c = kinds·radii. A₁ to A₄ are `angles`, (kinds, 4, c′, c′), for the first radii only. Each is symmetric.
    """

    bin: float
    pairs: Array
    radii: tuple[float, ...] = ()
    floor: float = 0.0
    densities: Array | None = None
    angles: Array | None = None
    spring: float = 0.0
    uniform: float = 0.0

    def plus(self, own: float, other: "Potential", theirs: float) -> "Potential":
        """own·self + theirs·other. The two share their `bin`, and `other` has pairs and springs only."""
        pairs = np.zeros((*self.pairs.shape[:-1], max(self.pairs.shape[-1], other.pairs.shape[-1])))
        for factor, part in ((own, self.pairs), (theirs, other.pairs)):
            pairs[..., : part.shape[-1]] += factor * part
        densities, angles = (None if part is None else own * part for part in (self.densities, self.angles))
        spring = own * self.spring + theirs * other.spring
        return Potential(self.bin, pairs, self.radii, self.floor, densities, angles, spring, own * self.uniform)

    @property
    def reach(self) -> float:
        return max(self.bin * (self.pairs.shape[-1] - 1), *self.radii, 0.0)

    @cached_property
    def packed(self) -> _Potential:
        value, slope, kinds = self.pairs[0], self.bin * self.pairs[1], self.pairs.shape[1]
        rise, low, high = np.diff(value), slope[..., :-1], slope[..., 1:]
        cubics = np.stack([value[..., :-1], low, 3 * rise - 2 * low - high, low + high - 2 * rise], -1)
        arrays: list[Any] = [np.pad(cubics, [(0, 0), (0, 0), (0, 1), (0, 0)]), self.radii, None, None]
        if self.densities is not None:
            blocks = self.densities.reshape(kinds, -1, kinds, len(self.radii))
            arrays[2] = np.pad(blocks, [(0, 0)] * 3 + [(0, _LANES - len(self.radii))])
        if self.angles is not None:
            arrays[3] = self.angles.transpose(0, 2, 3, 1)
        arrays = [None if part is None else np.ascontiguousarray(part, np.float32) for part in arrays]
        sizes = rise.shape[-1], len(self.radii), 0 if self.angles is None else self.angles.shape[-1] // kinds
        numbers = self.reach, self.bin, self.floor, self.spring, self.uniform
        packed = _Potential(*sizes, *numbers, *map(address, arrays))
        packed.arrays = arrays  # They must live as long as their addresses.
        return packed


@dataclass(frozen=True, eq=False)
class Cell:
    """The rows of `edges`, (3, 3), span it. `kinds`, (atoms,), counts the species from 0. A crystal has `sites`."""

    edges: Array
    kinds: Any
    sites: Array | None = None

    @cached_property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.edges)))

    @property
    def length(self) -> float:
        """(V/N)^⅓"""
        return float((self.volume / len(self.kinds)) ** (1 / 3))

    def deformed(self, matrix: Array) -> "Cell":
        """With each x moved to x·matrix."""
        return Cell(self.edges @ matrix, self.kinds, None if self.sites is None else self.sites @ matrix)

    @cached_property
    def packed(self) -> _Cell:
        kinds = np.ascontiguousarray(self.kinds, np.int32)
        sites = None if self.sites is None else np.ascontiguousarray(self.sites, np.float64)
        matrices = (tuple(matrix.ravel().tolist()) for matrix in (self.edges, np.linalg.inv(self.edges)))
        packed = _Cell(len(kinds), kinds.max() + 1, address(kinds), *matrices, address(sites))
        packed.arrays = kinds, sites
        return packed

    def evaluate(self, potentials: Sequence[Potential], x: Array) -> tuple[Array, Array, Array]:
        """For each potential: U; ∂U/∂x, (atoms, 3); and ∂U/∂(strain) in Voigt's order, (6,)."""
        count, x = len(potentials), np.ascontiguousarray(x, np.float64)
        values, gradients = np.empty((count, 7)), np.empty((count, len(x), 4), np.float32)
        packed = (_Potential * count)(*(potential.packed for potential in potentials))
        kernel().evaluate(ctypes.byref(self.packed), packed, count, *map(address, (x, values, gradients)))
        return values[:, 0], gradients[..., :3].astype(np.float64), values[:, 1:]

    def energy(self, potential: Potential, x: Array) -> float:
        return float(self.evaluate([potential], x)[0][0])

    def hessian(self, potential: Potential) -> Array:
        """At the `sites`, by central differences: (3·atoms, 3·atoms)."""
        assert self.sites is not None
        steps = _STEP * self.length * np.eye(self.sites.size).reshape(-1, *self.sites.shape)
        ahead, behind = (np.array([self.evaluate([potential], x)[1] for x in self.sites + s * steps]) for s in (1, -1))
        rows = (ahead - behind).reshape(len(steps), -1) / (2 * _STEP * self.length)
        return np.asarray((rows + rows.T) / 2)

    def neighbours(self, x: Array, reach: float) -> tuple[Any, Array, Array]:
        """Each pair within `reach` once: its atoms, (pairs, 2); the gap from the first to the second; its length."""
        x, rows, count = np.ascontiguousarray(x, np.float64), np.empty((0, 6), np.float32), 32 * len(x)
        while count > len(rows):
            rows = np.empty((count, 6), np.float32)
            count = kernel().neighbours(ctypes.byref(self.packed), address(x), reach, count, address(rows))
        found = rows[:count].astype(np.float64)
        return found[:, :2].astype(np.intp), found[:, 2:5], found[:, 5]
