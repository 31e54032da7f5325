"""Whether the samples are of the phase that was asked for."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from neuralfe.geometry.lattice import Lattice
from neuralfe.result import Array
from neuralfe.systems.material import Material
from neuralfe.windows.sites import Sites
from neuralfe.windows.surrogate.kernel import Cell
from neuralfe.windows.surrogate.order import crystalline, separated
from neuralfe.windows.surrogate.walker import Walker

_BOILED, _SWOLLEN = 3.0, 1.6  # Factors on the given volume, of a liquid and of a crystal.
_RESHAPED = 0.12  # The spread of the principal strains. From bcc to fcc it is 0.35.
_STRAYING = 0.05  # The fraction of moves that the leash refuses.
_ENOUGH = 16  # Snapshots, for an average.


class PhaseWatch:
    def __init__(self, material: Material) -> None:
        self.material = material
        self.unstable: torch.Tensor | None = None  # A crystal's modes, once its Hessian is known.

    @cached_property
    def _lattice(self) -> Lattice:
        material = self.material
        lattice = Lattice.without_translations(torch.tensor(material.positions), torch.tensor(material.cell))
        return lattice.with_translations(torch.tensor(material.kinds))

    def change(self, walkers: Sequence[Walker], snapshots: Sequence[Sequence[Array]] = ()) -> str | None:
        """What shows another phase in `walkers`, which share a cell, or in `snapshots` of them, if anything does."""
        cell, snapshots = walkers[0].cell, snapshots or [[walker.x for walker in walkers]]
        back = np.asarray(np.linalg.solve(cell.edges, self.material.cell), np.float64)
        if self.material.solid:
            return self._in_crystal(walkers, back, torch.tensor(np.array(snapshots) @ back).flatten(2))
        if (growth := 1 / np.linalg.det(back)) > _BOILED:
            return f"a vapour, of {growth:.2g} times the given volume or more"
        return self._in_liquid(cell, [x for row in snapshots[:: -max(len(snapshots) // _ENOUGH, 1)] for x in row])

    def _in_liquid(self, cell: Cell, snapshots: list[Array]) -> str | None:
        frozen = [found for x in snapshots if (found := crystalline(cell, x))]
        if len(frozen) > len(snapshots) // 10:
            return frozen[0]
        return separated(cell, snapshots) if len(snapshots) >= _ENOUGH else None

    def _in_crystal(self, walkers: Sequence[Walker], back: Array, x: torch.Tensor) -> str | None:
        if (spread := np.ptp(np.log(np.linalg.svd(back, compute_uv=False)))) > _RESHAPED:
            return f"the cell changes its shape by {spread:.0%}"
        if (growth := 1 / np.linalg.det(back)) > _SWOLLEN:
            return f"the cell grows to {growth:.2g} times its volume"
        refused, moves = (sum(getattr(walker, name) for walker in walkers) for name in ("refused", "moves"))
        if refused > _STRAYING * max(moves, 100):
            return f"in {refused / moves:.0%} of the moves, atoms would leave their sites"
        lattice = self._lattice
        sites = Sites(lattice.sites, lattice.spacing, Cell(self.material.cell, self.material.kinds).length)
        if len(x) < _ENOUGH:
            return sites.departure(x, brief=True)
        return sites.slow_departure(x, lattice.sites.flatten(), lattice, self.unstable)
