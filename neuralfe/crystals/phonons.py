"""What a crystal's Hessian tells beside its classical free energy: the quantum correction, and the error of size."""

import itertools
import math

import numpy as np
from ase import units
from ase.geometry import minkowski_reduce

from neuralfe.result import Array

HBAR = units._hbar * units.J * units.s  # In ASE's units, with masses in daltons.
_BULK = 2000  # Atoms that the mesh of wave vectors stands for, at least.
_TIE = 1e-3  # Å. Images that are this nearly as close share a force constant.


def _vibrations(hessian: Array, masses: Array) -> Array:
    """ω², less the three translations."""
    scale = masses.repeat(3) ** -0.5
    squares = np.linalg.eigvalsh(hessian * scale * scale[:, None])
    return np.asarray(squares[np.argsort(np.abs(squares))[3:]])


def quantum_correction(hessian: Array, masses: Array, thermal: Array) -> Array:
    """kT Σ ln(sinh u/u) with u = ħω/2kT, over the cell's modes, in eV at each kT. NaN if one is unstable."""
    squares = _vibrations(hessian, masses)
    if squares.min() <= 0:
        return np.full_like(thermal, math.nan)
    u = HBAR * np.sqrt(squares) / (2 * thermal[:, None])
    return np.asarray(thermal * (u + np.log(-np.expm1(-2 * u) / (2 * u))).sum(1))


def size_error(hessian: Array, sites: Array, cell: Array, thermal: Array) -> Array:
    """The cell's harmonic F, less that of as many atoms in the bulk, in eV at each kT.

    Each force constant is given to the nearest images of its pair (Parlinski, Li and Kawazoe, Phys. Rev. Lett. 78,
    4063, 1997), which gives the phonons between the cell's own wave vectors. The bulk's F is their mean on a mesh.
    """
    count, cell = len(sites), np.array(minkowski_reduce(cell)[0])
    fractions = (sites - sites[:, None]) @ np.linalg.inv(cell)
    wraps, images = -fractions.round(), np.array(list(itertools.product((-1, 0, 1), repeat=3)))
    distances = np.stack([np.linalg.norm((fractions + wraps + image) @ cell, axis=-1) for image in images], -1)
    shares = distances < distances.min(-1, keepdims=True) + _TIE
    shares = shares / shares.sum(-1, keepdims=True)
    points = 2 * math.ceil((_BULK / count) ** (1 / 3) / 2)
    # The mesh avoids q = 0, and −q is like q.
    axis = (np.arange(points) + 0.5) / points - 0.5
    blocks, logs = hessian.reshape(count, 3, count, 3), []
    for q in 2 * math.pi * np.array(list(itertools.product(axis[points // 2 :], axis, axis))):
        phases = np.exp(1j * wraps @ q) * (shares @ np.cos(images @ q) + 1j * (shares @ np.sin(images @ q)))
        logs.append(np.linalg.slogdet((blocks * phases[:, None, :, None]).reshape(hessian.shape))[1])
    own = np.log(np.abs(_vibrations(hessian, np.ones(count)))).sum()
    translation = math.log(abs(np.linalg.det(cell)) * math.sqrt(count))
    return np.asarray(thermal * ((own - np.mean(logs)) / 2 + 1.5 * np.log(2 * math.pi * thermal) - translation))
