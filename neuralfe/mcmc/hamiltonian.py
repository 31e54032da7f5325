"""Hamiltonian Monte Carlo, with step sizes drawn over several decades, so that no one scale must be right."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.geometry.euclidean import Geometry, Node, PathState
from neuralfe.runtime.noise import normal, uniform
from neuralfe.systems.probes import NAN_REMEDY

if TYPE_CHECKING:
    from neuralfe.mcmc.chains import Chains

_ACCEPTANCE = 0.75
# Where only walls reject, the distance covered is greatest if most moves fail (Neal, Roberts and Yuen, Ann. Appl.
# Probab. 22, 1880). So a path that ends behind one counts as this much of a success, which aims at 0.3.
_AT_A_WALL = 0.64
_SPREAD, _CALM = 0.35, 12  # Of ln(step) about its local value; and the coordinates of usual stiffness that damp that.
_LARGEST_KICK = 8.0  # In thermal velocities, so that a steep wall cannot throw a chain to infinity.
# Over its second half, a path's squared distance grows 4 times if it is straight, and 2 times if it is a random walk.
_GROWTH = 2.6


def leapfrog(
    geometry: Geometry,
    state: PathState,
    velocity: Tensor,
    size: Tensor,
    inverse_temperature: Tensor | float,
    here: Node,
    there: Node,
) -> tuple[PathState, Tensor, Tensor]:
    """One reversible, volume-preserving step of length `size`, (paths, 1): the new state and velocity, and failures."""
    half = size * (inverse_temperature / 2)

    def kick(at: PathState) -> Tensor:
        return geometry.tangent(at, (half * at["force"]).clamp(-_LARGEST_KICK, _LARGEST_KICK))

    reached, back, failed = geometry.move(state, size * (velocity + kick(state)), here, there)
    failed = torch.zeros_like(size[:, 0], dtype=torch.bool) if failed is None else failed
    return reached, kick(reached) - back / size, failed


def hamiltonian(chains: "Chains", adapt: bool) -> None:
    """With `adapt`, the step follows the acceptance, and the path lengthens for as long as it runs nearly straight."""
    (sizes, usual), start = step_sizes(chains), chains.x
    local = chains.geometry.euclidean
    if local:
        offset = _SPREAD * normal(usual.shape, start, chains.generator)
        sizes = sizes * (_log_softness(chains, chains.state) + offset).exp().to(sizes)[:, None]
    steps = min(2 * round(chains.length / 2) if chains.tuning.adapts_length else int(chains.length), chains.longest)
    state, velocity = chains.state, chains.fresh_velocity()
    log_ratio = velocity.square().sum(-1) / 2 - chains.log_density(state)
    failed = torch.zeros_like(usual)
    for done in range(1, steps + 1):
        state, velocity, failed_now = chains.leapfrog(state, velocity, sizes, chains.node)
        failed = failed | failed_now
        if done == 1:
            # One ordinary step from equilibrium. Farther out, NaN may be overflow, and is only rejected.
            near = state["energy"].masked_fill(failed | ~usual, 0.0)
        if done == steps // 2:
            halfway = state["x"]
    log_ratio = log_ratio + chains.log_density(state) - velocity.square().sum(-1) / 2
    log_ratio = log_ratio.masked_fill(failed, -math.inf)
    chances = log_ratio.clamp(max=0.0).exp().nan_to_num(0.0) * usual  # What the step size answers for.
    if local and chains.met_wall and (chances > 0).any():
        chances = torch.where(state["energy"].isposinf() & usual, _AT_A_WALL, chances)
    if local:
        back = offset + _log_softness(chains, chains.state) - _log_softness(chains, state)
        log_ratio = log_ratio + (offset.square() - back.square()) / (2 * _SPREAD**2)
    counted = chains.accept(state, log_ratio) & usual
    distances = [
        torch.where(counted, chains.geometry.shrink(x - start).square().sum(-1), 0.0).sum()
        for x in ((halfway, state["x"]) if adapt and chains.tuning.adapts_length else ())
    ]
    found = [chances.sum() / usual.sum().clamp(min=1), (~(near > -math.inf)).any(), near.isposinf().any(), *distances]
    # The one wait for the device in a move.
    acceptance, undefined, wall, *travelled = torch.stack([part.double() for part in found]).tolist()
    if undefined:
        refuse_undefined(chains)
    chains.met_wall = chains.met_wall or bool(wall)
    if adapt:
        chains.step *= math.exp(acceptance - _ACCEPTANCE) if acceptance > 0.1 else 0.3
    if travelled and travelled[0] > 0:
        # Between walls a path is straight until it is rejected, and a longer one only calls for shorter steps.
        growth = 0.0 if wall else travelled[1] / travelled[0]
        fewest, most = chains.tuning.leapfrog_steps
        fewest = 2 if wall else fewest
        chains.length = max(
            min(chains.length * math.exp(0.25 * max(growth - _GROWTH, -1.0)), most, chains.longest), fewest
        )


def refuse_undefined(chains: "Chains") -> None:
    """Unless the chains are heated, and so far from equilibrium."""
    if chains.inverse_temperature == 1:
        raise InputError(
            f"The energy is NaN or −inf near where the system goes, at {chains.node['lam'].tolist()}. {NAN_REMEDY}"
        )


def _log_softness(chains: "Chains", state: PathState) -> Tensor:
    """ln of the factor on the step at each chain, from the mean square force, which estimates the local curvature.

    So steps shorten in a neck. Their log-normal density, there and back, enters Metropolis's ratio.
    """
    squares = chains.inverse_temperature * state["force"].double().square().sum(-1)
    softness = -((squares + _CALM) / (chains.system.dim + _CALM)).log().nan_to_num(40.0, 40.0) / 2
    # Among many coordinates a small force means a minimum, which no long step would leave.
    return softness.clamp(max=8 / math.sqrt(chains.system.dim))


def step_sizes(chains: "Chains") -> tuple[Tensor, Tensor]:
    """Most near the tuned step; the rest up to 100 times shorter, or 30 times longer. Also, which are near it."""
    pick, within = uniform((2, len(chains)), chains.x, chains.generator)
    shorter, longer = pick < 0.1, pick > 1 - chains.tuning.long_steps
    factor = torch.where(
        shorter,
        0.01**within,
        torch.where(longer, 30**within, 0.85 if chains.geometry.euclidean else 0.5 + 0.75 * within),
    )
    return (chains.step * factor)[:, None], ~(shorter | longer)
