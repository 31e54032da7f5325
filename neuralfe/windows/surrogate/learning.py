"""Active learning: the surrogate is sampled, the costly energy judges the samples, and the fit is repeated."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from neuralfe.geometry.lattice import Lattice
from neuralfe.result import Array
from neuralfe.runtime.threads import on_all_cores
from neuralfe.systems.material import Material
from neuralfe.windows.surrogate.barostat import STRAINS, Barostat, deformation, on_virial
from neuralfe.windows.surrogate.basis import REACHES, Form, repulsive_part, wall
from neuralfe.windows.surrogate.fitting import Fit, Fitter, Frame
from neuralfe.windows.surrogate.kernel import Cell, Potential
from neuralfe.windows.surrogate.walker import Walker

_WALKERS = 4  # At least.
_DIAMETER = 0.87  # Of the soft spheres that a liquid begins as, in (V/N)^⅓: a dense fluid, and far from freezing.
_LEASH = 0.75  # Of the distance to the nearest other site.
_MOVES = 16  # Between two frames.
_LARGEST_STRAIN = 0.02  # In one round, so that the cell stays near the data.
_SHIFT = (0.3137, -0.4271, 0.2293)  # In cells.
_CHOOSING = 4  # Rounds between two choices of the form.
_MISMATCH = 0.04  # kT, over two thermal strains.


class Learner:
    """Its walkers are at each kT of `thermal`, in turn."""

    def __init__(self, material: Material, thermal: Array, noise: np.random.Generator) -> None:
        self.material, self.noise, self.fitter, self.frames = material, noise, Fitter(), list[Frame]()
        self.has_stress = material.pressure is not None
        cell = Cell(material.cell, material.kinds, material.positions if material.solid else None)
        spheres = wall(_DIAMETER * cell.length, float(thermal.max()), material.kinds.max() + 1)
        self.walkers = [
            Walker(cell, spheres, 1 / kt, material.positions, noise.spawn(1)[0], 0.01 * cell.length)
            for kt in np.resize(thermal, max(len(thermal), _WALKERS))
        ]
        pressure = material.pressure
        self.barostats = [] if pressure is None else [Barostat(walker, pressure) for walker in self.walkers]
        if material.solid:
            self._rattle(cell)
        else:
            self._scatter(spheres)

    def _scatter(self, spheres: Potential) -> None:
        """The given positions are not used, since they are mostly a crystal's, which may never melt."""
        for _ in range(2):
            for walker in self.walkers:
                walker.x = walker.noise.random(walker.x.shape) @ walker.cell.edges
            for strength in (0.003, 0.03, 0.3, 1.0):
                for walker in self.walkers:
                    walker.potential = spheres.plus(strength, spheres, 0.0)
                on_all_cores(lambda walker: walker.tune(12), self.walkers)
            self._label()

    def _rattle(self, cell: Cell) -> None:
        """By about a thermal width, which the forces of a small trial give."""
        sites = self.material.positions
        lattice = Lattice.without_translations(torch.tensor(sites), torch.tensor(cell.edges))
        spacing = lattice.spacing.numpy()
        trial = 0.01 * spacing.min() * self.noise.standard_normal(sites.shape)
        pull = self.material.evaluate(sites + trial, cell.edges)[1] - self.material.evaluate(sites, cell.edges)[1]
        stiffness = max(float((pull * trial).sum() / np.square(trial).sum()), 1e-300)
        for size in (1.0, 0.7):
            for walker in self.walkers:
                width = min(1 / math.sqrt(walker.beta * stiffness), 0.05 * spacing.min())
                shake = size * width * walker.noise.standard_normal(sites.shape)
                walker.x, walker.leash, walker.step = sites + shake - shake.mean(0), _LEASH * spacing, 0.2 * width
            self._label()

    def _label(self) -> None:
        for walker in self.walkers:
            energy, gradient, virial = self.material.evaluate(walker.x, walker.cell.edges)
            if math.isfinite(energy):
                virial = virial if self.has_stress else None
                self.frames.append(Frame(walker.cell, walker.x, 1 / walker.beta, energy, gradient, virial))

    def asymmetry(self) -> float:
        """The change in kT when all atoms are shifted, and a liquid's like atoms exchanged. The surrogate has none."""
        if len(self.frames) < len(self.walkers):  # Hard cores, which no smooth potential follows.
            return math.inf
        frame, order = self.frames[-1], np.arange(len(self.material.kinds))
        for kind in () if self.material.solid else np.unique(self.material.kinds):
            order[self.material.kinds == kind] = self.noise.permutation(order[self.material.kinds == kind])
        moved = frame.x[order] + np.array(_SHIFT) @ frame.cell.edges
        return abs(self.material.evaluate(moved, frame.cell.edges)[0] - frame.energy) / frame.thermal

    def _check_stress(self) -> None:
        """Drops the virials unless they give the energy's change under a strain, by Simpson's rule."""
        frame = self.frames[-1]
        direction = frame.strain * np.array([1.0, 0.3, -0.5, 0.7, -0.4, 0.2])
        if frame.virial is not None:
            matrices = [deformation(sign * direction) for sign in (-1, 1)]
            (low, _, first), (high, _, last) = (
                self.material.evaluate(frame.x @ m, frame.cell.edges @ m) for m in matrices
            )
            if first is not None and last is not None:
                change = on_virial(np.tensordot(direction, STRAINS, 1)) @ (first + 4 * frame.virial + last) / 3
                if abs(high - low - change) < _MISMATCH * frame.thermal:
                    return
        self.has_stress, self.frames = False, [replace(frame, virial=None) for frame in self.frames]

    def rounds(self) -> Iterator[bool]:
        """After each, whether it has settled: no cell is held back, and no atoms have come much closer."""
        forms = None
        for done in itertools.count():
            if self.has_stress and done in (0, _CHOOSING - 1):  # The first frames may have no stress to speak of.
                self._check_stress()
            fit = self.refit(forms if done % _CHOOSING else None)
            forms, before = [fit.form], fit.walls.shortest
            on_all_cores(lambda walker: walker.tune(_MOVES // 2 if self.barostats else _MOVES), self.walkers)
            on_all_cores(lambda barostat: barostat.run(_MOVES, _LARGEST_STRAIN), self.barostats)
            self._label()
            closer = min(float((frame.shortest / before).min()) for frame in self.frames[-len(self.walkers) :])
            yield closer > 0.97 and not any(barostat.held for barostat in self.barostats)

    @property
    def recent(self) -> list[Frame]:
        """The first frames are no samples of the state."""
        return self.frames[max(min(len(self.frames) // 3, len(self.frames) - 2 * len(self.walkers)), 0) :]

    def refit(self, forms: list[Form] | None = None) -> Fit:
        fit = self.fitter.fit(self.recent, forms)
        for walker in self.walkers:
            walker.potential = fit.potential
        return fit

    def repulsion(self) -> Potential:
        """From a fit of pairs alone, since the many-body terms may take any part of the pair function.

        It has no wall, which in a soft core would put rare, vast energies into the means of a nearly ideal gas.
        """
        return repulsive_part(self.fitter.fit(self.recent, [Form(REACHES[2], 0)], walled=False).potential)
