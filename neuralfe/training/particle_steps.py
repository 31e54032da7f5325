"""How many steps particles take, and how long each species' steps are."""

import math

import numpy as np
import torch
from torch import Tensor

from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.geometry.euclidean import Geometry
from neuralfe.mcmc.chains import Chains
from neuralfe.result import Array
from neuralfe.runtime.noise import normal
from neuralfe.smc.exploration import Exploration

PERSISTENCE = 0.98
_STEPS_A_LENGTH = 32
_LONGEST = 10.0  # Times the usual step.
_NUDGE = 0.1  # Of a step, for a finite difference.


def particle_steps(exploration: Exploration) -> int:
    """In proportion to the thermodynamic length. A fluid takes tens of leapfrog steps to relax."""
    wanted = 16 * math.ceil(_STEPS_A_LENGTH * exploration.leg.lengths[-1] / 16)
    return exploration.run.ranks.agree(min(max(wanted, 32), 512))


def collision_steps(exploration: Exploration, kernel: PhysicalKernel) -> float:
    """Enough Euler steps that the hardest collision seen pushes by 1.5 noise SDs. The mean stiffness misses those."""
    states = [
        kernel.geometry.evaluate(chains.x, chains.node) for chains in (exploration.ends[0], *exploration.leg.stops)
    ]
    hardest = np.median([float(kernel.geometry.tangent(state, state["force"]).abs().max()) for state in states])
    return float(exploration.system.duration * hardest**2 / (2 * 1.5**2 * exploration.system.beta))


def step_sizes(geometry: Geometry, exploration: Exploration, species: Tensor, fractions: Array) -> Tensor:
    """A factor on the space's step for each step and coordinate, (steps, dim), where the steps reach `fractions`.

    It acts as a mass that changes with λ: a particle that feels little force yet is light, and soon finds a cavity.
    """
    kinds = species.repeat_interleave(exploration.system.shape[1])
    masks = kinds == kinds.unique()[:, None]
    forces, curvatures = np.stack(
        [_roughness(geometry, at, masks) for at in (exploration.ends[0], *exploration.leg.stops)], 1
    )
    usual = np.sqrt(curvatures[[0, -1]] ** 2 @ masks.double().mean(1).numpy()).max()
    if not usual > 0:  # Hard walls and nothing else.
        return torch.ones(len(fractions), len(kinds))
    # A step must be stable, and must not skip the features of a weak potential, which are force/curvature wide.
    skipping = np.minimum(curvatures / np.maximum(forces, 1e-300), 1.0)
    brakes = np.maximum(np.sqrt(curvatures / usual), skipping)
    # The last trace of a potential has features as narrow as the stop before it shows.
    brakes[[0, -1]] = np.maximum(brakes[[0, -1]], skipping[[1, -2]])
    along = np.stack([np.interp(fractions, exploration.direct.fractions, column) for column in brakes.T], 1)
    return 1 / torch.as_tensor(along).clamp(min=1 / _LONGEST)[:, kinds]


def _roughness(geometry: Geometry, chains: Chains, masks: Tensor) -> Array:
    """The RMS force and curvature for each species, (2, species). Unlike a mean, they feel rare, hard collisions."""
    x, run = chains.x, chains.run
    force = geometry.evaluate(x, chains.node)["force"]
    found = []
    for mask in masks.to(x.device):
        nudge = _NUDGE * mask * normal(x.shape, x, run.stream("particle steps"))
        change = (geometry.evaluate(x + geometry.stretch(nudge), chains.node)["force"] - force) / _NUDGE
        found.append([float(part[:, mask].double().square().mean().sqrt()) for part in (force, change)])
    run.evaluations += len(x) * (len(masks) + 1)
    return np.array(found).T
