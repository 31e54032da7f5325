"""Monte Carlo moves of the cell at constant pressure, which find where F + PV is least."""

import math

import numpy as np

from neuralfe.result import Array
from neuralfe.windows.surrogate.walker import Walker

_VOIGT = ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])
_SHEARS = [np.outer(np.eye(3)[a], np.eye(3)[b]) for a, b in ((1, 2), (0, 2), (0, 1))]
# A liquid has the first alone.
STRAINS = np.stack(
    [np.eye(3), np.diag([1.0, -1, 0]), np.diag([1.0, 1, -2]) / math.sqrt(3), *(shear + shear.T for shear in _SHEARS)]
)
_ACCEPTANCE = 0.45
_MOST_GROWTH = (0.45, 0.2)  # In ln(length), of a liquid and of a crystal. Either has been lost before that.
_DAMPING = 0.7  # Of Newton's step, since the curvature is only roughly known.
_OWN = 0.3  # A walker's part in its own covariance. The rest is that of all walkers.


def deformation(strain: Array) -> Array:
    """exp Σ strain·STRAINS, (3, 3); but for the volume, to second order."""
    shape = (strain[1:] @ STRAINS[1 : len(strain)].reshape(-1, 9)).reshape(3, 3)
    return np.asarray(math.exp(strain[0]) * (STRAINS[0] + shape + shape @ shape / 2))


def on_virial(rates: Array) -> Array:
    """(..., 6), whose product with a virial is dU, when x changes by x·`rates`, (..., 3, 3)."""
    return (rates + rates.swapaxes(-1, -2))[..., *_VOIGT] * np.array([0.5, 0.5, 0.5, 1, 1, 1])


def ideal_slope(walker: Walker, pressure: float) -> float:
    """∂(βPV − N ln V)/∂ ln V: what the slope of βG has beside the virial."""
    return walker.beta * pressure * walker.cell.volume - len(walker.x)


def strain_slope(walker: Walker, pressure: float, virial: Array, count: int) -> Array:
    """∂β(F + PV)/∂(strain), (count,), if `virial` is the mean one."""
    ideal = ideal_slope(walker, pressure) * np.trace(STRAINS[:count], axis1=1, axis2=2)
    return np.asarray(walker.beta * on_virial(STRAINS[:count]) @ virial + ideal)


class Barostat:
    """Samples exp(−βU − βPV)·V^N at fixed fractional coordinates. `strain` is from the walker's first cell."""

    def __init__(self, walker: Walker, pressure: float) -> None:
        self.walker, self.pressure = walker, pressure
        self.strain = np.zeros(1 if walker.cell.sites is None else len(STRAINS))
        self.sizes = np.full_like(self.strain, 0.05 / math.sqrt(len(walker.x)))
        self.visited, self._undo = list[Array](), np.eye(3)
        self.held = False  # Whether the last run has met its limit.

    def run(self, moves: int, limit: float = math.inf) -> None:
        """No strain drifts by more than `limit` and two steps.

        The steps keep adapting, since no estimate rests on these samples.
        """
        walker, first, self.held = self.walker, self.strain, False
        for _ in range(moves):
            walker.move(1)
            now = self._enthalpy(np.eye(3))
            # The volume has farthest to go.
            for axis in (0, 0, *walker.noise.permutation(len(self.strain) - 1)[:3] + 1):
                strain = self.strain + self.sizes[axis] * walker.noise.standard_normal() * np.eye(len(first))[axis]
                then = self._enthalpy(self._undo @ deformation(strain))
                taken = (
                    strain[0] < _MOST_GROWTH[walker.cell.sites is not None] and then - now < walker.noise.exponential()
                )
                self.sizes[axis] = min(self.sizes[axis] * math.exp(0.1 * (taken - _ACCEPTANCE)), 0.1)
                if taken and abs(strain[axis] - first[axis]) > limit + 2 * self.sizes[axis]:
                    self.held = True
                elif taken:
                    self.go_to(strain)
                    now = then
            self.visited.append(self.strain)

    @property
    def settled(self) -> Array:
        return np.array(self.visited[len(self.visited) // 5 :])

    def polish(self, moves: int, spread: Array) -> None:
        """From the mean strain, by Newton's steps on the mean virial, which forgets far sooner than the cell does."""
        walker = self.walker
        self.go_to(self.settled.mean(0))
        for part in (1 / 4, 1 / 4, 1 / 2):
            walker.move(8)
            virial = walker.measure(int(part * moves), walker.potential)[1:7]
            slope = strain_slope(walker, self.pressure, virial, len(spread))
            self.go_to(self.strain - _DAMPING * spread @ slope)

    def go_to(self, strain: Array) -> None:
        matrix = deformation(strain)
        self.walker.deform(self._undo @ matrix)
        self.strain, self._undo = strain, np.asarray(np.linalg.inv(matrix), np.float64)

    def _enthalpy(self, matrix: Array) -> float:
        walker, cell = self.walker, self.walker.cell.deformed(matrix)
        energy = cell.energy(walker.potential, walker.x @ matrix) + self.pressure * cell.volume
        return walker.beta * energy - len(walker.x) * math.log(cell.volume)


def spreads_of(barostats: list[Barostat]) -> list[Array]:
    """The covariance of the strains at each one's temperature, which is the inverse curvature of β(F + PV)."""
    compliances = [one.walker.beta * np.atleast_2d(np.cov(one.settled.T)) for one in barostats]
    pooled = np.mean(compliances, axis=0) + 1e-16 * np.eye(len(compliances[0]))
    return [
        (_OWN * own + (1 - _OWN) * pooled) / one.walker.beta for own, one in zip(compliances, barostats, strict=True)
    ]
