"""The functions of which a surrogate is a linear combination, and the wall that keeps it safe beyond its data."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.interpolate import BSpline

from neuralfe.result import Array
from neuralfe.windows.surrogate.kernel import ORDERS, Cell, Potential

REACHES = (1.5, 1.8, 2.1, 2.5, 3.1)  # Of the pair term, in (V/N)^⅓.
WITH_ANGLES, MOST_SPECIES = 3, 7  # Species.
_FINEST, _COARSEST = 0.025, 0.06  # The distance between knots in ln r. The second follows r⁻¹² to 4 parts in 10⁴.
_MOST_KNOTS = 64
_RADII = (1.35, 1.55, 1.75, 2.1)  # Of the bond functions, in distances between neighbours.
_BINS = 100  # Of the table, up to the shortest distance.
_WALL = 2000.0  # The wall's curvature in kT/r², so that it rises by 10 kT over a tenth of its radius.
_FLOOR, _EDGE = 0.85, 0.97  # Of the shortest distance: where the bond functions level off, and the splines end.
_ROOM = 0.6  # Between the shortest distance and the wall, in units of how far that is below the median frame's.
_TAIL, _TIED = 20, 1e-5  # The samples that a tail is fitted to; and the least change of ln r that is no rounding.
# Meetings with a wall; and what it shuts out over what it lets in, if the energy is flat: ∫ r² dr over a half Gaussian.
_BY_CHANCE, _PRESSED = 2, math.sqrt(2 * _WALL / math.pi) / 3


def wall(radius: float, thermal: float, kinds: int) -> Potential:
    """Soft spheres, all alike."""
    depth = np.linspace(1.0, 0.0, _BINS + 1)
    table = _WALL * thermal * np.stack([depth**2 / 2, -depth / radius])
    return Potential(radius / _BINS, table[:, None, None] * np.ones((kinds, kinds, 1)))


def shortest_distances(cell: Cell, x: Array) -> Array:
    """Between each two species, (kinds, kinds), up to the shortest reach."""
    reach = REACHES[0] * cell.length
    atoms, _, distance = cell.neighbours(x, reach)
    found = np.full((cell.kinds.max() + 1,) * 2, reach)
    np.minimum.at(found, tuple(cell.kinds[atoms].T), distance)
    return np.minimum(found, found.T)


def repulsive_part(potential: Potential) -> Potential:
    """Each pair function up to its first minimum, raised to end in 0 (Weeks, Chandler and Andersen, 1971)."""
    values, slopes = potential.pairs
    ends = (slopes >= 0).argmax(-1)[..., None]
    pairs = np.stack([values - np.take_along_axis(values, ends, -1), slopes]) * (np.arange(values.shape[-1]) < ends)
    return Potential(potential.bin, pairs[..., : max(ends.max(), 1) + 1])


@dataclass(frozen=True)
class Form:
    """A surrogate's `reach` in (V/N)^⅓, and its terms: `bodies` is 0 for pairs, 1 with densities, 2 with angles."""

    reach: float
    bodies: int

    def __str__(self) -> str:
        return ("pairs", "pairs and densities", "pairs, densities and angles")[self.bodies]


@dataclass(frozen=True, eq=False)
class Walls:
    """For each two species, (kinds, kinds): the `shortest` distance in the data, and the `radius` of the wall.

    Between the two, a pair function goes on as a parabola. Within the wall it is steep at kT = `thermal`.
    """

    shortest: Array
    radius: Array
    thermal: float

    @classmethod
    def inside(cls, each: Array, thermal: float) -> "Walls":
        """From `each` frame's shortest distances. The more these scatter, the softer the core, and the more room."""
        shortest = each.min(0)
        room = _ROOM * (np.median(each, axis=0) - shortest)
        return cls(shortest, _EDGE * np.maximum(shortest - room, shortest / 3), thermal)

    def shut_out(self, each: Array) -> float:
        """About the ln Z behind the walls, from the shortest distances in `each` sample, (samples, kinds, kinds).

        Their lower tail is taken to go on as a power of r, by Hill's estimate (Ann. Stat. 3, 1163). A real core falls
        faster than that. A wall that cuts the tail short is met often, and then each meeting stands for `_PRESSED`.
        """
        species = np.triu_indices(len(self.radius))
        lowest = np.log(np.sort(each[:, *species], axis=0)[: min(_TAIL, len(each) // 2) + 1])
        depths = lowest[-1] - lowest
        count = (depths > _TIED).sum(0)
        gaps = (lowest[-1] - np.log(self.radius[species])).clip(0)
        tails = count @ np.exp(-gaps * count / (depths.sum(0) + _TIED))
        met = max((each < self.radius).any((1, 2)).sum() - _BY_CHANCE, 0)
        return float(tails + _PRESSED * met) / len(each)


@dataclass(frozen=True, eq=False)
class Basis:
    """Cubic B-splines in ln r for each pair of species; then 1/V; then the entries of A₀; then those of A₁ to A₄.

    `length` is (V/N)^⅓, `shortest` the least distance in the data, and `bond` the usual one between neighbours.
    """

    kinds: int
    length: float
    shortest: float
    bond: float

    @cached_property
    def _knots(self) -> Array:
        low, high = math.log(0.8 * self.shortest), math.log(REACHES[-1] * self.length)
        # The narrower the first shell, the finer the detail that matters on the scale of kT.
        spacing = min(max(math.log(self.bond / self.shortest) / 2, _FINEST), _COARSEST)
        spacing = max(spacing, (high - low) / _MOST_KNOTS)
        return high - spacing * np.arange(math.ceil((high - low) / spacing) + 3, -1, -1)

    @property
    def _splines(self) -> int:
        return len(self._knots) - 4

    @cached_property
    def _radii(self) -> tuple[tuple[float, ...], int]:
        """And how many have angles. Many species get fewer, since the entries grow as the cube of their number."""
        radii = _RADII if self.kinds <= 2 else _RADII[::2] + _RADII[-1:]
        return tuple(self.bond * radius for radius in radii), (len(radii) - 1) * (self.kinds <= WITH_ANGLES)

    @cached_property
    def _sizes(self) -> list[int]:
        radii, angular = self._radii
        pairs, densities, angles = (math.comb(self.kinds * count + 1, 2) for count in (1, len(radii), angular))
        return [pairs * self._splines, 1, self.kinds * densities, self.kinds * ORDERS * angles]

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def columns(self, form: Form, strained: bool) -> Array:
        """Which functions a form has, (size,). 1/V is a constant unless the cell is `strained`."""
        within = self._knots[4:] < math.log(form.reach * self.length) + 1e-9
        rest = np.repeat([strained, form.bodies > 0, form.bodies > 1], self._sizes[1:])
        return np.append(np.tile(within, self._sizes[0] // self._splines), rest)

    @cached_property
    def roughness(self) -> Array:
        """(size, size): squared second differences of the splines' coefficients, to settle them between shells.

        They are in units of what is usual, which is kT up to the distance of a bond, and then falls as r⁻⁶.
        """
        usual = np.minimum(self.bond / np.exp(self._knots[3:-1, None]), 1.0) ** 6
        second = np.diff(np.eye(self._splines + 2), 2, axis=0)[:, :-2] / usual
        matrix = np.kron(np.eye(self._sizes[0] // self._splines), second.T @ second)
        return np.pad(matrix, (0, self.size - len(matrix)))

    @cached_property
    def functions(self) -> list[Potential]:
        """The splines all claim the longest reach, so that they share one list of neighbours."""
        reaches = REACHES[-1] * self.length * (np.arange(self.size) < self._sizes[0])
        return [self.potential(row, listed_to=reach) for row, reach in zip(np.eye(self.size), reaches, strict=True)]

    def potential(self, coefficients: Array, walls: Walls | None = None, listed_to: float = 0.0) -> Potential:
        splines, uniform, densities, angles = np.split(coefficients, np.cumsum(self._sizes)[:-1])
        splines, step = splines.reshape(-1, self._splines), max(self.shortest, self.bond / 2) / _BINS
        reach = max(
            listed_to, *np.exp(self._knots[4:][splines.any(0)]), step if walls is None else walls.shortest.max()
        )
        r = step * np.arange(math.ceil(reach / step) + 1)
        pairs = np.zeros((2, self.kinds, self.kinds, len(r)))
        for (a, b), row in zip(combinations_with_replacement(range(self.kinds), 2), splines, strict=True):
            if row.any() or walls is not None:
                pairs[:, a, b] = pairs[:, b, a] = self._pair(row, r, walls, (a, b))
        radii, angular = self._radii
        return Potential(
            step,
            pairs,
            radii if densities.any() or angles.any() else (),
            _FLOOR * self.shortest,
            _symmetric(densities.reshape(self.kinds, -1), self.kinds * len(radii)),
            _symmetric(angles.reshape(self.kinds, ORDERS, len(angles) // (self.kinds * ORDERS)), self.kinds * angular),
            uniform=float(uniform[0]),
        )

    def _pair(self, coefficients: Array, r: Array, walls: Walls | None, species: tuple[int, int]) -> Array:
        knots = np.append(self._knots, self._knots[-1] + (self._knots[1] - self._knots[0]) * np.arange(1, 5))
        spline = BSpline(knots, np.pad(coefficients, (0, 4)), 3)
        edge = max(0.0 if walls is None else _EDGE * walls.shortest[species], math.exp(knots[3]))
        at, depth = r.clip(edge, math.exp(self._knots[-1])), (edge - r).clip(0)
        value, slope = spline(np.log(at)), spline(np.log(at), 1) / at
        curvature = max(float(spline(math.log(edge), 2)) / edge**2 - slope[0] / edge, 0.0)
        pair = np.stack([value - slope * depth + curvature * depth**2 / 2, slope - curvature * depth])
        if walls is None:
            return pair
        radius = walls.radius[species]
        # A pair that still attracts at the wall is turned back within a twentieth of its radius.
        curvature, depth = (
            _WALL * walls.thermal / radius**2 + max(slope[0], 0.0) / (0.05 * radius),
            (radius - r).clip(0),
        )
        return np.asarray(pair + curvature * np.stack([depth**2 / 2, -depth]))


def _symmetric(entries: Array, size: int) -> Array | None:
    if not entries.any():
        return None
    matrices, (rows, columns) = np.zeros((*entries.shape[:-1], size, size)), np.triu_indices(size)
    matrices[..., rows, columns] = matrices[..., columns, rows] = entries
    return matrices
