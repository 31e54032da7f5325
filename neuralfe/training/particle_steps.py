"""How many steps particles take, and how long each species' steps are."""

import math

import numpy as np
import torch
from torch import Tensor

from neuralfe.dynamics.physical import PhysicalKernel
from neuralfe.equilibrium.scout import Survey
from neuralfe.result import Array

PERSISTENCE = 0.98
_STEPS_A_LENGTH = 32
_LONGEST = 10.0  # Times the usual step.


def particle_steps(survey: Survey) -> int:
    """In proportion to the thermodynamic length. A fluid takes tens of leapfrog steps to relax."""
    wanted = 16 * math.ceil(_STEPS_A_LENGTH * survey.leg.lengths[-1] / 16)
    return survey.run.team.agree(min(max(wanted, 32), 512))


def collision_steps(survey: Survey, kernel: PhysicalKernel) -> float:
    """Enough Euler steps that the hardest collision seen pushes by 1.5 noise SDs. The mean stiffness misses those."""
    states = [kernel.space.evaluate(walkers.x, walkers.node) for walkers in (survey.ends[0], *survey.leg.stops)]
    hardest = np.median([float(kernel.space.tangent(state, state["force"]).abs().max()) for state in states])
    return float(survey.system.duration * hardest**2 / (2 * 1.5**2 * survey.system.beta))


def step_sizes(survey: Survey, species: Tensor, shares: Array) -> Tensor:
    """A factor for each step and coordinate, (steps, dim), where the steps reach `shares` of the route.

    It acts as a mass that changes with λ: a particle that feels little force yet is light, and soon finds a cavity.
    """
    kinds = species.repeat_interleave(survey.system.shape[1])
    forces = [walkers.state["force"].double().cpu() for walkers in (survey.ends[0], *survey.leg.stops)]
    usual = np.maximum(_force_sizes(forces[0]), _force_sizes(forces[-1]))
    if not usual.all():  # Hard walls and nothing else.
        return torch.ones(len(shares), len(kinds))
    stiffness = np.array([[max(_force_sizes(f[:, kinds == kind]) / usual) for f in forces] for kind in kinds.unique()])
    along = np.stack([np.interp(shares, survey.direct.shares, row) for row in stiffness], 1)
    return 1 / torch.as_tensor(along).clamp(min=1 / _LONGEST)[:, kinds]


def _force_sizes(force: Tensor) -> Array:
    """Its RMS, and its size where it acts: the first alone would take rare, hard collisions for a soft potential."""
    square = force.square().mean()
    return torch.stack([square, (force.pow(4).mean() / square).nan_to_num(0.0)]).sqrt().numpy()
