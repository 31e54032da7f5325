"""One Markov chain on a surrogate."""

import ctypes
import math
from dataclasses import dataclass, field, replace

import numpy as np

from neuralfe.result import Array
from neuralfe.windows.surrogate.kernel import Cell, Moves, Potential, address, kernel

STEPS = 12  # In one move, on average: about half a period of a typical vibration.
_ACCEPTANCE = 0.8
_SKIN, _LONGEST_STEP = 0.35, 0.1  # In (V/N)^⅓.
_VARIATES, _VARIATES_REACH = 16, 2.0


def work_of(reach: float, bodies: int) -> float:
    """The relative time of a step, for a `reach` in (V/N)^⅓, with pairs (0), densities too (1), or angles too (2)."""
    return 3 + (reach + _SKIN) ** 3 + (0, 8, 50)[bodies]


@dataclass(eq=False)
class Walker:
    """Metropolised HMC of exp(−β·potential) at fixed cell and fixed mean position.

    In a crystal, a move is refused if it takes an atom farther from its site than its `leash`, (atoms,).
    """

    cell: Cell
    potential: Potential
    beta: float
    x: Array
    noise: np.random.Generator
    step: float
    leash: Array | None = None
    moves: int = field(default=0, init=False)
    refused: int = field(default=0, init=False)  # By the leash.

    @property
    def work(self) -> float:
        bodies = 2 if self.potential.angles is not None else int(self.potential.densities is not None)
        return work_of(self.potential.reach / self.cell.length, bodies)

    def branch(self, potential: Potential | None = None) -> "Walker":
        """A copy with noise of its own."""
        return replace(self, potential=potential or self.potential, x=self.x.copy(), noise=self.noise.spawn(1)[0])

    def deform(self, matrix: Array) -> None:
        self.cell, self.x = self.cell.deformed(matrix), self.x @ matrix

    def tune(self, moves: int) -> None:
        for done in range(0, moves, 2):
            chance = self.move(2)
            change = math.exp((chance - _ACCEPTANCE) * max(0.3, 2 / (2 + done) ** 0.7)) if chance > 0.02 else 0.5
            self.step = min(self.step * change, _LONGEST_STEP * self.cell.length)

    def move(self, moves: int, steps: float = STEPS) -> float:
        """Returns the mean chance of acceptance."""
        return self._run(moves, steps, None, None)

    def measure(self, moves: int, observed: Potential) -> Array:
        """Means over the moves: the `observed` energy, its virial, (6,), and control variates, whose true mean is 0."""
        kinds = self.potential.pairs.shape[1]
        sums = np.zeros(8 + kinds**2 * (_VARIATES + 4))
        self._run(moves, STEPS, observed, sums)
        # The two splines at either end do not vanish there.
        ordered = sums[8:].reshape(kinds, kinds, -1)[..., 2:-2]
        return np.append(sums[:8], (ordered + ordered.swapaxes(0, 1))[np.triu_indices(kinds)]) / moves

    def _run(self, moves: int, steps: float, observed: Potential | None, sums: Array | None) -> float:
        length, noise, counts = self.cell.length, self.noise, np.zeros(2)
        count, jitter, rare = noise.random((3, moves))
        # A few short steps free a chain from a stiff spot, such as a collision.
        sizes = self.step * np.where(rare < 0.04, 0.4, 0.85 + 0.3 * jitter)
        plan = np.stack([np.ceil(steps * (0.5 + count) - 0.5).clip(1), sizes, noise.exponential(size=moves)], 1)
        velocities = noise.standard_normal((moves, *self.x.shape), np.float32)
        self.x = np.array(self.x, order="C")  # The kernel writes in place, and the old one may have been kept.
        watched = None if observed is None else ctypes.addressof(observed.packed)
        arrays = map(address, (self.leash, plan, velocities, counts, sums))
        orders = Moves(moves, _VARIATES, _SKIN * length, _VARIATES_REACH * length, self.beta, watched, *arrays)
        kernel().sample(*map(ctypes.byref, (self.cell.packed, self.potential.packed, orders)), address(self.x))
        self.moves, self.refused = self.moves + moves, self.refused + int(counts[1])
        return float(counts[0]) / moves
