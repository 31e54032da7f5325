"""How many underdamped steps particles take, and how long each species' steps are."""

import math

import numpy as np
import torch
from torch import Tensor

from neuralfe.equilibrium.scout import Survey

PERSISTENCE = 0.98
_STEPS_A_LENGTH = 32
_LONGEST = 10.0  # Times the usual step.
POWER = 2


def particle_steps(survey: Survey) -> int:
    """In proportion to the thermodynamic length. A fluid takes tens of leapfrog steps to relax."""
    wanted = 16 * math.ceil(_STEPS_A_LENGTH * survey.leg.lengths[-1] / 16)
    return survey.run.team.agree(min(max(wanted, 32), 512))


def step_sizes(survey: Survey, species: Tensor, shares: np.ndarray) -> Tensor:
    """A factor for each step and coordinate, (steps, dim), where the steps reach `shares` of the route.

    It acts as a mass that changes with λ: a particle that feels little force yet is light, and soon finds a cavity.
    """
    kinds = species.repeat_interleave(survey.system.shape[1])
    forces = [walkers.state["force"].double().cpu() for walkers in (survey.ends[0], *survey.leg.stops)]
    roughness = np.array([[_roughness(force[:, kinds == kind]) for kind in kinds.unique()] for force in forces])
    usual = max(_roughness(forces[0]), _roughness(forces[-1]))
    along = np.stack([np.interp(shares, survey.direct.shares, column) for column in roughness.T], 1)
    return torch.as_tensor(usual / np.maximum(along, usual / _LONGEST) if usual else np.ones_like(along))[:, kinds]


def _roughness(force: Tensor) -> float:
    """The size of the force where it acts. Its plain mean would take rare, hard collisions for a soft potential."""
    if POWER == 0:
        return float(force.square().mean().sqrt())
    return float((force.pow(4).mean() / force.square().mean()).sqrt().nan_to_num(0.0))
