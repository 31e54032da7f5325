"""Everything that is sampled once the surrogate is fixed, and the free energy at each temperature from it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from neuralfe.estimators.quadrature import Mean, beyond_noise, gauss_error, interpolation
from neuralfe.result import Array
from neuralfe.runtime.threads import on_all_cores
from neuralfe.systems.material import Material
from neuralfe.windows.surrogate.barostat import Barostat, deformation, ideal_slope, on_virial, spreads_of
from neuralfe.windows.surrogate.kernel import Potential
from neuralfe.windows.surrogate.legs import Node, from_einstein_crystal, from_ideal_gas
from neuralfe.windows.surrogate.walker import Walker

_PATH_DEGREE = 2  # Of the strain in the temperature. It need only be near the best cell.


def temperature_nodes(material: Material) -> Array:
    """kT at Chebyshev's points in ln T, from where the phase is safest: a crystal's coldest, a liquid's hottest."""
    low, high = np.log([material.thermal.min(), material.thermal.max()])
    count = 1 if low == high else 4 + math.ceil(3 * (high - low))
    nodes = np.exp(low + (high - low) * (1 - np.cos(np.linspace(0, math.pi, count))) / 2)
    return nodes if material.solid else nodes[::-1]


def place_on_path(barostats: list[Barostat], moves: int) -> tuple[list[Array], list[Array]]:
    """Gives each walker its cell on a smooth path through the best ones, which it finds in so many `moves`.

    Returns the rates at which x changes with ln T along it, each (3, 3), and the covariances of the strains.
    """
    spreads = spreads_of(barostats)
    on_all_cores(lambda k: barostats[k].polish(moves, spreads[k]), range(len(barostats)))
    thermal, best = np.array([1 / one.walker.beta for one in barostats]), np.array([one.strain for one in barostats])
    degree, rates = min(_PATH_DEGREE, len(set(thermal)) - 1), []
    for barostat, kt in zip(barostats, thermal, strict=True):
        strains = interpolation(thermal, kt * np.exp([-1e-4, 0.0, 1e-4]), degree) @ best
        before, here, after = map(deformation, strains)
        barostat.go_to(strains[1])
        rates.append(np.linalg.solve(here, after - before) / 2e-4)
    return (rates, spreads) if degree else (rates[:1], [np.mean(spreads, axis=0)])


@dataclass(frozen=True, eq=False)
class Sum:
    """βG at each temperature, with its variance, and the error of the quadrature and the interpolation."""

    value: Array
    variance: Array
    rough: Array
    freedom: float


class Curve:
    """βG(T) = βF(reference) + Σ legs + βPV at the first walker's temperature, + ∫ d(βG)/d ln T, + the corrections.

    Along any path of cells, d(βG) = −β(U + PV) d ln T + β·virial·d(strain) + (βPV − N) d ln V. The last two terms
    nearly cancel at the mean cell; with them, a cell that is slightly off errs only in second order.
    """

    def __init__(
        self, material: Material, walkers: list[Walker], rates: list[Array], offset: float, repulsion: Potential | None
    ) -> None:
        self.material, first, pressure = material, walkers[0], material.pressure or 0.0
        self.log_thermal = -np.log([walker.beta for walker in walkers])
        reference, self.legs = from_einstein_crystal(first) if repulsion is None else from_ideal_gas(first, repulsion)
        # About the enthalpy at 0 K. Less that, the integrand is nearly constant.
        volume_work = pressure * first.cell.volume
        ground = first.cell.energy(first.potential, first.x) + volume_work - 1.5 * len(first.x) / first.beta
        self.known = reference + first.beta * (volume_work - ground) + (ground + offset) / material.thermal
        self.known += material.momenta(material.thermal)
        self.slopes = [
            Node(
                walker.branch(),
                walker.potential,
                walker.beta * np.append(-1.0, on_virial(rate)),
                walker.beta * (ground - pressure * walker.cell.volume) + ideal_slope(walker, pressure) * np.trace(rate),
            )
            for walker, rate in zip(walkers, rates, strict=True)
            if len(walkers) > 1
        ]
        self.nodes = [*(node for leg in self.legs for node in leg.nodes), *self.slopes]

    def weights(self, sound: int, fewer: int = 0) -> tuple[Array, Array]:
        """What the mean at each node, and each correction, adds at each temperature.

        Only the first `sound` temperatures are used, with polynomials of `fewer` degrees than they allow.
        """
        nodes, at, degree = self.log_thermal[:sound], np.log(self.material.thermal), max(sound - 1 - fewer, 0)
        along, corrections = np.zeros((len(at), len(self.slopes))), np.zeros((len(at), len(self.log_thermal)))
        corrections[:, :sound] = interpolation(nodes, at, degree)
        if self.slopes:
            along[:, :sound] = interpolation(nodes, at, degree, since=nodes[0])
        legs = np.concatenate([leg.weights for leg in self.legs])
        return np.column_stack([np.tile(legs, (len(at), 1)), along]), corrections

    def within(self, sound: int) -> NDArray[np.bool_]:
        """Which of the temperatures that are wanted lie among the first `sound` nodes."""
        nodes, at = self.log_thermal[:sound], np.log(self.material.thermal)
        return np.asarray((at > nodes.min() - 1e-9) & (at < nodes.max() + 1e-9))

    def total(self, means: list[Mean], corrections: list[Mean], sound: int) -> Sum:
        """NaN beyond the first `sound` temperatures."""
        weights, coarse = (np.column_stack(self.weights(sound, fewer)) for fewer in (0, 1))
        used = np.abs(weights).sum(0) > 0
        values, variances, freedom = np.array([(m.value, m.variance, m.freedom) for m in (*means, *corrections)])[
            used
        ].T
        weights, change = weights[:, used], (weights - coarse)[:, used]
        rough = np.hypot(self._roughness(means), beyond_noise(change @ values, change**2 @ variances))
        beyond = np.where(self.within(sound), 0.0, math.nan)
        parts = weights[-1] ** 2 * variances
        combined = parts.sum() ** 2 / max(float((parts**2 / freedom).sum()), 1e-300)
        return Sum(self.known + weights @ values + beyond, weights**2 @ variances + beyond, rough, float(combined))

    def _roughness(self, means: list[Mean]) -> float:
        by_leg = np.array([(mean.value, mean.variance) for mean in means[: len(self.nodes) - len(self.slopes)]])
        return math.hypot(
            *(
                gauss_error(leg.weights * part[:, 0], leg.weights**2 * part[:, 1])
                for leg, part in zip(self.legs, np.split(by_leg, len(self.legs)), strict=True)
            )
        )
