"""Metropolis proposals between far parts of a level set: its channels, and sheets that no path on it joins."""

import math

import torch
from torch import Tensor

from neuralfe.geometry.euclidean import Node, PathState
from neuralfe.geometry.level_set import LevelSet, invert, pairings
from neuralfe.mcmc.proposals import differences
from neuralfe.runtime.noise import integers, normal, uniform


def level_jumps(
    geometry: LevelSet, state: PathState, node: Node, moving: Tensor, groups: int, generator: torch.Generator
) -> tuple[PathState, Tensor]:
    """Leaps off the level set, and returns to it along random lines L, one for each component of ξ.

    `moving` chains leap by `differences`; the others at random, or along L to where it cuts the level set again.
    Neither L nor the leap depends on the chain, so δ(ξ − z)dx changes by |det ∇ξᵀL| before over after. Returns the
    proposals, and the logarithm of that ratio, which is −∞ unless the opposite leap leads back.
    """
    x, z = state["x"], node["lam"]
    (count, dim), rank = x.shape, geometry.system.constraints
    pick, own, within = uniform((3, count, 1), x, generator)
    axes = torch.arange(dim, device=x.device) == integers(dim, (count, rank + 1, 1), generator)
    directions = torch.where(pick[..., None] < 0.5, axes, normal(axes.shape, x, generator) / math.sqrt(dim))
    lines, free = directions[:, :rank], directions[:, rank]
    chord = geometry.stretch(torch.where(own < 0.5, lines[:, 0], free)) * normal((count, 1), x, generator) * 30**within
    leap = torch.where(moving[:, None], differences(x, moving, groups, generator) - x, chord)

    def land(point: Tensor, polish: bool) -> tuple[Tensor, Tensor]:
        gradient = geometry.constraint(point)["gradient"]
        aim = {"x": point, "gradient": gradient, "dual": invert(pairings(lines, gradient))[0] @ lines}
        return geometry.project(aim, torch.zeros_like(point), z + geometry.system.offset(point, z), z, polish=polish)

    reached, sound = land(x + leap, True)
    reached = torch.where(sound[:, None], reached, x)
    home, returned = land(reached - leap, False)
    sound = (
        sound & returned & (geometry.shrink(home - x).norm(dim=-1) < 0.03 * geometry.shrink(reached - x).norm(dim=-1))
    )
    # A whole turn of an angle away lies only a copy of the level set.
    periods = x.new_tensor([period or math.inf for period in geometry.system.periods])
    sound = sound & ((geometry.system.values(reached) - geometry.system.values(x)).abs() < periods / 2).all(-1)
    proposal = geometry.evaluate(reached, node)
    before, after = (invert(pairings(lines, at["gradient"]))[1] for at in (state, proposal))
    return proposal, (before - after).masked_fill(~sound, -math.inf)
