"""Training from forces. Each coordinate gets its own signal, where an energy gives one number for all of them."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from neuralfe.models.autoregressive import Autoregressive
from neuralfe.models.path_gradient import PathGradient
from neuralfe.runtime.budget import Budget

RATE = 0.01
_BATCH, _REUSE = 64, 3  # Draws in an update; and the updates that each draw serves.
_EARLY, _EARLY_UPDATES = 0.2, 400  # The most of the budget, and of updates, for the chains' samples.
_FALL = 6.0  # Of the draws' median ln w, in their SDs, at which training goes back.


def force_losses(
    model: Autoregressive,
    gradient: PathGradient,
    samples: Tensor,
    count: int,
    budget: Budget,
    generator: torch.Generator,
    after_draws: Callable[[int], None],
) -> Iterator[Tensor]:
    """Path gradients on the model's own draws, about `count` at a time, which need no Markov chain.

    Those refine a well, and do not find one. So the likelihood of any `samples` comes first, for what the coordinates
    have in common. They are too few to train each coordinate's own network.
    """
    y, count = model.encode(samples)[0] if len(samples) else samples, min(max(count // _BATCH, 2), 8) * _BATCH
    for done in range(_EARLY_UPDATES * bool(len(y))):
        if budget.used(done, _EARLY_UPDATES / _EARLY) > _EARLY:
            break
        yield gradient.likelihood_loss(y[torch.randint(len(y), (_BATCH // 2,), generator=generator)])
    best, saved = -math.inf, {}
    while True:
        rows, log_weights = gradient.scored_draws(count, generator)
        after_draws(count)
        weighed = int(log_weights.isfinite().sum())
        if weighed < 2:
            yield gradient.likelihood_loss(y[:_BATCH]) if len(y) else torch.zeros(())
            continue
        middle, high = log_weights.nanquantile(log_weights.new_tensor([0.5, 0.84])).tolist()
        if middle > best:
            best, spread, saved = middle, high - middle, {k: v.detach().clone() for k, v in model.named_parameters()}
        elif middle < best - _FALL * max(spread, 1.0):  # Draws that have run away give no signal to return by.
            model.load_state_dict(saved, strict=False)
            best -= spread
            continue
        gains = torch.special.ndtri((log_weights.argsort().argsort() + 0.5) / weighed).float().nan_to_num()
        gradient.step_bent(rows, min(2.1 - 2 * min(budget.used(0, 1), 1.0), 1.0))
        orders = [torch.randperm(len(rows), generator=generator) for _ in range(_REUSE * count // len(rows) + 1)]
        for picks in torch.cat(orders)[: _REUSE * count].split(_BATCH):
            yield gradient.loss(rows[picks], gains[picks])
