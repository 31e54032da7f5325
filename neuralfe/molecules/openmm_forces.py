"""The forces that have no PyTorch term, computed by OpenMM one configuration at a time."""

import copy
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import openmm
from openmm import unit

from neuralfe.errors import InputError

_MOST_ATOMS_FOR_REFERENCE = 300  # Below this, the other platforms spend longer starting than computing.
_FORCE_UNIT = unit.kilojoule_per_mole / unit.nanometer


class OpenMMForces:
    """A function for `black_box`: the forces `indices` of `system`, with `parameter` set to its second argument."""

    def __init__(self, system: openmm.System, indices: Collection[int], parameter: str | None = None) -> None:
        self.system, self.parameter = copy.deepcopy(system), parameter
        self.names = tuple(type(system.getForce(index)).__name__ for index in indices)
        for index in reversed(range(system.getNumForces())):
            if index not in indices:
                self.system.removeForce(index)

    @cached_property
    def context(self) -> openmm.Context:
        small = self.system.getNumParticles() <= _MOST_ATOMS_FOR_REFERENCE
        platform = [openmm.Platform.getPlatformByName("Reference")] if small else []
        try:
            return openmm.Context(self.system, openmm.VerletIntegrator(0.001), *platform)
        except openmm.OpenMMException as error:
            raise InputError(f"OpenMM cannot set up {', '.join(self.names)}: {error}. Correct the system.") from error

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "context"}

    def same_as(self, other: "OpenMMForces") -> bool:
        try:
            return openmm.XmlSerializer.serialize(self.system) == openmm.XmlSerializer.serialize(other.system)
        except openmm.OpenMMException:
            return False

    def __call__(self, x: np.ndarray, lam: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        if lam is not None and self.parameter in self.context.getParameters():
            self.context.setParameter(self.parameter, float(lam))
        energies, forces = np.full(len(x), np.nan), np.full(x.shape, np.nan)
        for path in np.flatnonzero(np.isfinite(x).all(axis=(1, 2))):
            self.context.setPositions(x[path])
            state = self.context.getState(getEnergy=True, getForces=True)
            energies[path] = state.getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)
            forces[path] = state.getForces(asNumpy=True).value_in_unit(_FORCE_UNIT)
        return energies, forces
