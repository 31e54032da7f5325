"""How much of a state lies where a model is blind, measured by following the weights w = π/q upwards.

Draws meet a weight w once in about w/Z tries, and chains may take longer than the run to get there. Splitting reaches
it in ln(w/Z) stages. This is subset simulation (Au and Beck, Probab. Eng. Mech. 16, 263), with q as the input's law.
"""

import math

import torch
from torch import Tensor

from neuralfe.bridge.target import nudged_weights, weigh_chains
from neuralfe.mcmc.chains import Chains
from neuralfe.models.base import Model
from neuralfe.runtime.noise import uniform

_SPLIT, _MOVES = 4, 4  # One in so many goes on to the next stage, where it makes so many moves.
_STAGES = 8
_ACCEPTANCE = 0.3


@torch.no_grad()
def climb(
    model: Model, like: Chains, x: Tensor, log_weights: Tensor, draws: int, least: float
) -> tuple[Tensor, Tensor]:
    """From `x`, the heaviest of so many `draws`, in the state of the chains `like`.

    Returns ever larger ln w, and ln of the part of Z that each stands for. It ends early if what is left is below
    `least`, or if the evaluations run out.
    """
    log_chance, step, passed = -math.log(draws), 0.4, []  # The first is ln of the part of q that one point stands for.
    for _ in range(_STAGES):
        if not log_weights.logsumexp(0) + log_chance > least or like.run.evaluations_left < 2 * _MOVES * len(x):
            break
        log_weights, order = log_weights.sort(descending=True)
        kept = len(x) // _SPLIT
        passed.append(torch.stack([log_weights[kept:], log_weights[kept:] + log_chance]))
        floor, log_chance = log_weights[kept], log_chance - math.log(_SPLIT)
        x, log_weights = x[order[:kept]].repeat(_SPLIT, 1), log_weights[:kept].repeat(_SPLIT)
        for level in uniform((_MOVES if model.nudges else 1, len(x)), log_weights, like.generator):
            if model.nudges:
                tried, offered = nudged_weights(model, like, x, (step * 4 ** (level - 0.5)).clamp(max=1.0))
                taken = offered > floor
            else:  # A move that keeps π keeps q too, if it is then accepted with the chance w/w′.
                moved = like.clone(like.stream)
                moved.state = moved.evaluate(x)
                moved.move(adapt=False)
                tried, offered = moved.x, weigh_chains(model, moved)
                taken = (offered > floor) & (level.log() < log_weights - offered)
            x, log_weights = torch.where(taken[:, None], tried, x), torch.where(taken, offered, log_weights)
            step = min(step * math.exp(float(taken.double().mean()) - _ACCEPTANCE), 1.0)
    weights, masses = torch.cat([*passed, torch.stack([log_weights, log_weights + log_chance])], 1)
    return weights, masses
