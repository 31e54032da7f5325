"""Metropolis proposals that go where the force does not lead. Chain i is in population i % `groups`."""

import torch
from torch import Tensor

from neuralfe.runtime.noise import integers, normal, uniform


def differences(x: Tensor, moving: Tensor, groups: int, generator: torch.Generator) -> Tensor:
    """Leaps by the difference of two resting chains of one's own population (ter Braak, 2006), in all coordinates or
    in one. That carries chains between wells, whatever the barrier. Half of each population is `moving`.
    """
    count, dim = x.shape
    population = torch.arange(count, device=x.device) % groups
    partners = x[~moving][integers(count // groups // 2, (2, count), generator) * groups + population]
    pick, within, axes = uniform((3, count, 1), x, generator)
    leap = torch.where(pick < 0.6, 1.0, 0.1 * 100**within) * (partners[0] - partners[1])
    return x + leap * ((axes < 0.5) | (torch.arange(dim, device=x.device) == ((2 * axes - 1) * dim).long()))


def dilations(x: Tensor, centre: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Scales some of the coordinates about `centre` by one factor, which suits a state whose width varies over decades.

    Returns the proposals and their log-Jacobians.
    """
    chosen = uniform(x.shape, x, generator) < uniform((len(x), 1), x, generator) ** 0.3
    log_factor = normal((len(x), 1), x, generator) * chosen / chosen.sum(-1, keepdim=True).clamp(min=1).sqrt()
    return centre + (x - centre) * log_factor.exp(), log_factor.sum(-1)
