"""A `State` of particles in a box, as a fluid for the surrogate."""

import numpy as np
import torch

from neuralfe.result import Array
from neuralfe.runtime.run import Run
from neuralfe.systems.material import Material
from neuralfe.systems.problem import Problem
from neuralfe.windows.energy import CostlyEnergy
from neuralfe.windows.surrogate.basis import WITH_ANGLES
from neuralfe.windows.surrogate.kernel import Cell, is_built
from neuralfe.windows.surrogate.order import crystalline

_FEWEST = 16  # Particles. Fewer are left to the general methods.


def fluid_of(system: Problem, run: Run) -> Material | None:
    """None unless it may be one. Whether like particles can change places is for the surrogate to test."""
    box, species = system.particles.box, system.particles.species
    if box is None or not system.absolute or system.shape[1:] != (3,) or system.shape[0] < _FEWEST:
        return None
    kinds = np.zeros(system.shape[0], int) if species is None else species.numpy()
    if system.model is not None or kinds.max() >= WITH_ANGLES or not is_built():
        return None
    energy = CostlyEnergy(system, run, 0)

    def evaluate(x: Array, cell: Array) -> tuple[float, Array, None]:
        value, gradient = energy(torch.from_numpy(x % cell.diagonal()).reshape(1, -1).to(run.device))
        return float(value) / system.beta, gradient.reshape(x.shape).cpu().numpy() / system.beta, None

    positions = energy.start.reshape(system.shape).cpu().numpy()
    cell, thermal = np.diag(box.numpy()), np.array([1 / system.beta])
    return Material(evaluate, positions, cell, kinds, False, thermal, undefined=lambda: energy.undefined)


def starts_disordered(fluid: Material) -> bool:
    return crystalline(Cell(fluid.cell, fluid.kinds), fluid.positions) is None
