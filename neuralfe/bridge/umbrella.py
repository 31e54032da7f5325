"""How much of a state lies where a model is blind, measured by chains that are confined to large weights w = π/q.

If one part in a thousand of Z lies there, hardly one of the bridge's own chains does. Chains that may not go below the
weight of the heaviest draws all stay at the edge of that place, and spread into it. This is umbrella sampling (Torrie
and Valleau, J. Comput. Phys. 23, 187), with one window.
"""

import math

import torch
from torch import Tensor

from neuralfe.bridge.relaxation import Relaxation
from neuralfe.bridge.target import nudge, weigh_chains
from neuralfe.mcmc.chains import Chains
from neuralfe.models.base import Model
from neuralfe.runtime.budget import Budget

_FEWEST_MOVES, _ENOUGH_MOVES, _MOST_MOVES = 4, 24, 256


@torch.no_grad()
def mass_above_cap(
    model: Model,
    like: Chains,
    count: int,
    x: Tensor,
    log_weights: Tensor,
    log_cap: float,
    divergence: float,
    negligible: float,
    budget: Budget,
    relaxation: Relaxation,
) -> tuple[float, int]:
    """ln of the sum that weights above the cap would add to these heaviest draws `x`, were the draws to reach them.

    The draws measure the window's mass below the cap, Σ w·c/(w + c), and the chains the ratio of the mass above it, by
    w⁴/(w + c)⁴, to that. Chains that are still spreading understate it. So it is raised by the factor by which it grew
    over the last three quarters of the run, as if the run were four times as long.

    The `count` chains move as those `like` them do. They stop with the `budget`, or once the result is below
    `negligible`. The number of their moves is returned too.
    """
    below = log_weights + torch.nn.functional.logsigmoid(log_cap - log_weights)
    if not below.isfinite().any():
        return -math.inf, 0
    floor, chains = float(log_weights[log_weights.isfinite()].min()), like.clone(like.stream)
    picks = torch.multinomial(below.softmax(0), count, True, generator=like.generator)
    chains.state, sums, found = chains.evaluate(x[picks]), list[Tensor](), -math.inf
    relaxation.begin_heavy()
    while len(sums) < _MOST_MOVES and like.run.evaluations_left > 4 * count * (chains.longest + 1):
        before = chains.state
        chains.tuning.moves[0](chains, False)
        chains.accept(before, torch.where(weigh_chains(model, chains) < floor, 0.0, -math.inf))
        held = nudge(chains, model, divergence, floor)[-1]
        relaxation.add_weights(held, heavy=True)
        above = (held - log_cap).sigmoid()
        sums.append(torch.stack([above.pow(4).mean(), (1 - above).mean() + 1 / count]))
        late, early = (_ratio(sums[: math.ceil(len(sums) / part)]) for part in (1, 4))
        found = float(below.logsumexp(0)) + math.log(late * min(max(late / early, 1.0), 4.0))
        spent = budget.used(len(sums), _MOST_MOVES) >= 1
        if (spent and len(sums) >= _FEWEST_MOVES) or (found < negligible and len(sums) >= _ENOUGH_MOVES):
            break
    return found, len(sums)


def _ratio(sums: list[Tensor]) -> float:
    """Over the second half of these moves."""
    above, below = torch.stack(sums[len(sums) // 2 :]).mean(0).tolist()
    return above / below + 1e-300
