"""Leapfrog steps under a learned escort: of pair forces for like particles, or of a molecule's rotors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neuralfe.dynamics.transport import GuidedKernel
from neuralfe.dynamics.underdamped import UnderdampedKernel
from neuralfe.errors import InputError
from neuralfe.geometry.euclidean import Geometry
from neuralfe.result import Array
from neuralfe.runtime.noise import normal
from neuralfe.samplers.equivariant import EquivariantEscort, pair_species
from neuralfe.samplers.kinds.base import Explored, Sizes, Stage
from neuralfe.samplers.kinds.guided import Guided
from neuralfe.samplers.kinds.level import safe_sd
from neuralfe.systems.problem import Problem

_STEPS_A_LENGTH = 32
_LONGEST = 10.0  # Times the usual step.
_NUDGE = 0.1  # Of a step, for a finite difference.


class _Underdamped(Guided):
    """Its stages count the weights on the way, which tell which of a long path's steps to blame."""

    def shorten(self, kernel: GuidedKernel, explored: Explored) -> None:
        kernel.scale *= safe_sd(kernel.geometry, explored, 1.0)


class Rotors(_Underdamped):
    """Torsions swing a hundred times slower than the bonds that limit the step, so steps are many and friction low."""

    stages = (Stage("train", 1.0, 640, 6e-3, 32, parts=16, passes=2, with_profile=True, trial_paths=512),)

    def replaces_guided(self, system: Problem, own_control: bool) -> bool:
        return not own_control and system.steering is not None

    def steps(self, explored: Explored) -> int:
        return 256

    def settings(self, explored: Explored, steps: int) -> dict[str, Any]:
        return {"persistence": 0.99}

    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> GuidedKernel:
        if system.steering is None:
            raise InputError("This sampler steers a molecule's rotors, and the system has none. Give its own system.")
        return UnderdampedKernel(system, sizes.steps, sizes.persistence, system.steering(system))


class Pairs(_Underdamped):
    stages = (Stage("train", 1.0, 256, 3e-2, 16, parts=32, with_profile=True, trial_paths=512),)

    def replaces_guided(self, system: Problem, own_control: bool) -> bool:
        return not own_control and pair_species(system) is not None

    def steps(self, explored: Explored) -> int:
        """In proportion to the thermodynamic length. A fluid takes tens of leapfrog steps to relax."""
        wanted = 16 * math.ceil(_STEPS_A_LENGTH * explored.leg.lengths[-1] / 16)
        return explored.run.ranks.agree(min(max(wanted, 32), 512))

    def settings(self, explored: Explored, steps: int) -> dict[str, Any]:
        return {"persistence": 0.98}

    def kernel(self, sizes: Sizes, system: Problem, control: nn.Module | None) -> GuidedKernel:
        return UnderdampedKernel(system, sizes.steps, sizes.persistence, EquivariantEscort(system))

    def schedule(self, kernel: GuidedKernel, explored: Explored, fractions: Array) -> None:
        super().schedule(kernel, explored, fractions)
        species = pair_species(explored.system)
        assert species is not None
        kernel.sizes.copy_(_step_sizes(kernel.geometry, explored, species, fractions[1:]))


def _step_sizes(geometry: Geometry, explored: Explored, species: Tensor, fractions: Array) -> Tensor:
    """A factor on the kernel's step for each step and coordinate, (steps, dim), where the steps reach `fractions`.

    It acts as a mass that changes with λ: a particle that feels little force yet is light, and soon finds a cavity.
    """
    kinds = species.repeat_interleave(explored.system.shape[1])
    masks = kinds == kinds.unique()[:, None]
    forces, curvatures = np.stack(
        [_roughness(geometry, at, masks) for at in (explored.ends[0], *explored.leg.stops)], 1
    )
    usual = np.sqrt(curvatures[[0, -1]] ** 2 @ masks.double().mean(1).numpy()).max()
    if not usual > 0:  # Hard walls and nothing else.
        return torch.ones(len(fractions), len(kinds))
    # A step must be stable, and must not skip the features of a weak potential, which are force/curvature wide.
    skipping = np.minimum(curvatures / np.maximum(forces, 1e-300), 1.0)
    brakes = np.maximum(np.sqrt(curvatures / usual), skipping)
    # The last trace of a potential has features as narrow as the stop before it shows.
    brakes[[0, -1]] = np.maximum(brakes[[0, -1]], skipping[[1, -2]])
    along = np.stack([np.interp(fractions, explored.direct.fractions, column) for column in brakes.T], 1)
    return 1 / torch.as_tensor(along).clamp(min=1 / _LONGEST)[:, kinds]


def _roughness(geometry: Geometry, chains: Any, masks: Tensor) -> Array:
    """The RMS force and curvature for each species, (2, species). Unlike a mean, they feel rare, hard collisions."""
    x, run = chains.x, chains.run
    force = geometry.evaluate(x, chains.node)["force"]
    found = []
    for mask in masks.to(x.device):
        nudge = _NUDGE * mask * normal(x.shape, x, run.stream("particle steps"))
        change = (geometry.evaluate(x + geometry.stretch(nudge), chains.node)["force"] - force) / _NUDGE
        found.append([float(part[:, mask].double().square().mean().sqrt()) for part in (force, change)])
    return np.array(found).T
