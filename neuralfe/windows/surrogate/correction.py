"""From the surrogate to the costly energy at one temperature, through windows whose proposals are its trajectories."""

import math
from dataclasses import dataclass, field

import numpy as np

from neuralfe.estimators.quadrature import mean_of
from neuralfe.estimators.windows import Windows, through_windows
from neuralfe.result import Array, Estimate
from neuralfe.systems.material import Material
from neuralfe.windows.surrogate.barostat import STRAINS, deformation, on_virial, strain_slope
from neuralfe.windows.surrogate.basis import shortest_distances
from neuralfe.windows.surrogate.fitting import Fit
from neuralfe.windows.surrogate.walker import STEPS, Walker

PAIR = 2  # Chains in a window.
_LONGEST, _ACCEPTANCE = 8.0 * STEPS, 0.4  # Of a proposal, in steps.
_WARM = 0.1  # The part of the run that is dropped.
_MOST_SNAPSHOTS = 128
_MODULI_ERROR = 0.3  # Relative: they are the surrogate's, from a short run.


@dataclass(eq=False)
class _Chain:
    """Samples exp(−βU − λ·gap), for the surrogate's U and gap = β(costly energy − U).

    A run of the surrogate's own chain is reversible under exp(−βU), so as a proposal it is accepted with the chance
    exp(−λ·Δgap) (Iftimie, Salahub, Wei and Schofield, J. Chem. Phys. 113, 4852, 2000).
    """

    walker: Walker
    lam: float
    steps: float
    x: Array
    gap: float = math.inf
    virial: Array = field(default_factory=lambda: np.zeros(6))  # The surrogate's.
    costly_virial: Array | None = None
    gaps: list[float] = field(default_factory=list)

    def propose(self) -> None:
        moves = math.ceil(self.steps / STEPS)
        self.walker.x = self.x
        self.walker.move(moves, self.steps / moves)


class Correction:
    """β(F − F of the surrogate) at the walker's cell; under pressure, less what F + PV falls as that cell relaxes.

    `spread` is the covariance of the strains at that pressure. `windows` counts both ends.
    """

    def __init__(
        self, material: Material, fit: Fit, walker: Walker, windows: int, spread: Array | None, has_stress: bool
    ) -> None:
        self.material, self.fit, self.cell, self.beta = material, fit, walker.cell, walker.beta
        self.spread, self.has_stress, self.lams = spread, has_stress, np.linspace(0.0, 1.0, windows)
        self.chains = [
            _Chain(walker.branch(), lam, _LONGEST / max(lam * fit.error, 1.0) ** 2, walker.x)
            for lam in self.lams.repeat(PAIR)
        ]
        self.snapshots: list[list[Array]] = []  # Of the chains of the state itself.
        self.rounds, self._stride = 0, 1
        self._shortest: list[Array] = []  # Of the proposals, since a chain that has entered a wall stays for long.
        self._slopes: list[Array] = []  # ∂βG/∂(strain) by the surrogate's virial.
        self._excess: list[Array] = []  # What the costly energy adds to that.

    def judge(self, adapt: bool) -> None:
        """One evaluation for each chain's proposal."""
        for chain in self.chains:
            x = chain.walker.x
            energy, _, costly_virial = self.material.evaluate(x, self.cell.edges)
            (own,), _, (virial,) = self.cell.evaluate([self.fit.potential], x)
            gap = self.beta * (energy - self.fit.offset - own)
            rise = chain.lam * (gap - chain.gap) if chain.lam and gap != chain.gap else 0.0
            if rise < chain.walker.noise.exponential():
                chain.x, chain.gap, chain.virial, chain.costly_virial = x, gap, virial, costly_virial
            if adapt:
                chance = math.exp(-max(rise, 0.0))
                chain.steps = min(max(chain.steps * math.exp(0.5 * (chance - _ACCEPTANCE)), 1.0), _LONGEST)
            chain.gaps.append(chain.gap)
        self.rounds += 1
        self._shortest += [shortest_distances(self.cell, chain.walker.x) for chain in self.chains]
        if self.rounds % self._stride == 0:
            self.snapshots.append([chain.x for chain in self.chains[-PAIR:]])
        if len(self.snapshots) == _MOST_SNAPSHOTS:
            self.snapshots, self._stride = self.snapshots[1::2], 2 * self._stride
        if self.spread is not None:
            self._measure_stress(np.sqrt(self.spread.diagonal()))

    def _measure_stress(self, widths: Array) -> None:
        """Without a stress from the calculator, differences of the gap give it, now and then."""
        chains, along = self.chains[-PAIR:], self.beta * on_virial(STRAINS[: len(widths)])
        virial = np.mean([chain.virial for chain in chains], axis=0)
        self._slopes.append(strain_slope(chains[0].walker, self.material.pressure or 0.0, virial, len(widths)))
        costly = [chain.costly_virial for chain in chains if chain.costly_virial is not None]
        if self.has_stress and len(costly) == PAIR:
            self._excess.append(along @ (np.mean(costly, axis=0) - virial))
        elif (self.rounds - 1) % len(widths) == 0:
            # The sign alternates, so that the curvature cancels.
            chain, steps = chains[len(self._excess) // 2 % PAIR], (-1) ** len(self._excess) * widths
            gaps = [self._strained_gap(chain.x, deformation(strain)) for strain in np.diag(steps)]
            self._excess.append((np.array(gaps) - chain.gap) / steps)

    def _strained_gap(self, x: Array, matrix: Array) -> float:
        cell = self.cell.deformed(matrix)
        energy = self.material.evaluate(x @ matrix, cell.edges)[0]
        return self.beta * (energy - self.fit.offset - cell.energy(self.fit.potential, x @ matrix))

    def through(self, half: int | None = None) -> Windows:
        series = [_settled(chain.gaps[: self.rounds])[:, None] for chain in self.chains]
        return through_windows(
            self.lams, series if half is None else [np.array_split(part, 2)[half] for part in series]
        )

    @property
    def shut_out(self) -> float:
        """About the most of ln Z that lies behind the surrogate's walls, where no proposal leads."""
        return self.fit.walls.shut_out(np.array(self._shortest)) if self.rounds else 0.0

    @property
    def scatter(self) -> float:
        """The SD of the gap on the surrogate's samples."""
        gaps = np.array([_settled(chain.gaps[: self.rounds]) for chain in self.chains[:PAIR]])
        return float(gaps[np.isfinite(gaps)].std()) if np.isfinite(gaps).any() else math.inf

    @property
    def acceptance(self) -> float:
        gaps = np.array([chain.gaps[: self.rounds] for chain in self.chains[-PAIR:]])
        return float(np.mean(gaps[:, 1:] != gaps[:, :-1]))

    def relaxation(self) -> tuple[Estimate, Array]:
        """−gᵀΣg/2 for the slope g of βG and the strains' covariance Σ; and the strain −Σg that it leads to."""
        if self.spread is None:
            return Estimate(0.0, 0.0), np.zeros(1)
        if len(self._excess) < 2:
            return Estimate(0.0, math.inf), np.zeros(1)
        means = [[mean_of(column) for column in _settled(rows).T] for rows in (self._slopes, self._excess)]
        slope, variance = np.sum([[(mean.value, mean.variance) for mean in part] for part in means], axis=0).T
        strain, noise = -self.spread @ slope, self.spread * variance
        fall = (slope @ strain + np.trace(noise)) / 2  # Noise alone would give the trace.
        error = math.sqrt(strain**2 @ variance + np.trace(noise @ noise) / 2 + (_MODULI_ERROR * fall) ** 2)
        return Estimate(float(fall), error), strain


def _settled(rows: list[float] | list[Array]) -> Array:
    return np.array(rows[int(_WARM * len(rows)) :])
