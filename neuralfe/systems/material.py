"""Atoms in a periodic cell, as a method that learns their potential needs them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from neuralfe.result import Array


@dataclass(frozen=True, eq=False)
class Material:
    """`evaluate(positions, cell)` counts as one evaluation. It gives U; ∂U/∂x, (atoms, 3); and ∂U/∂(strain) in Voigt's
    order, (6,), or None. `kinds`, (atoms,), counts the species from 0, and the rows of `cell` are its edges.

    The free energy is wanted at each of `thermal`, which holds kT. A `pressure` is in energy over volume, and frees the
    cell. `momenta(kT)` is what βF has beside −ln ∫ e^(−βU) dx. A sweep has the `temperatures` that label its profile.
    """

    evaluate: Callable[[Array, Array], tuple[float, Array, Array | None]]
    positions: Array
    cell: Array
    kinds: Any
    solid: bool
    thermal: Array
    pressure: float | None = None
    momenta: Callable[[Array], Array] = np.zeros_like
    temperatures: Array | None = None
    undefined: Callable[[], int] = int  # How many energies were NaN or −∞, and were given as +∞.

    def label(self, thermal: float) -> str:
        """What tells one temperature of a sweep from the others."""
        return "" if self.temperatures is None else f"{thermal * self.temperatures[0] / self.thermal[0]:.4g} K"
