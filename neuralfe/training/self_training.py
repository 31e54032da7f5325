"""Cross-entropy training of a model on its own weighted draws, which needs energies alone."""

import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from neuralfe.models.base import Model
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.noise import integers
from neuralfe.runtime.run import Run
from neuralfe.training.loop import Update, optimise

_RATE, _UPDATES = 2e-2, 1000
_POWERS = 0.75 ** torch.arange(24.0)
_LEAST_ESS = 0.2
_ANCHORED, _ANCHOR_ROWS, _UPDATES_ON_ANCHORS = 0.04, 32, 100


def train_on_own_draws(
    model: Model,
    weigh: Callable[[Tensor, Tensor], Tensor],
    anchors: Tensor,
    run: Run,
    budget: Budget,
    *,
    draws: int,
    begin: float = 0.0,
) -> None:
    """Minimises −E ln q over an equal mixture of states. `weigh(x, ln q)` gives the draws' ln w, (states, count).

    The weights of each round of `draws` are raised to the largest power ≤ 1 that leaves a fifth of them effective.
    The configurations `anchors` begin the training, and then keep 3% of the loss, so that no well of theirs is dropped.
    `begin` is where in the learning rate's schedule to start.
    """
    generator, progress = run.stream("self-training"), begin
    # A small batch of a small system would take as long as a large one.
    batch = 256 if anchors.shape[1] > 45 else 512 if anchors.shape[1] > 24 else 1024
    anchored, log_det = model.encode(anchors)
    anchored = anchored[log_det.isfinite()]

    def some_anchors(count: int) -> Tensor:
        return anchored[integers(len(anchored), (count,), generator)]

    def losses() -> Iterator[Tensor]:
        for done in itertools.count():
            if begin or done == _UPDATES_ON_ANCHORS or budget.used(done, _UPDATES) > 0.25:
                break
            yield -model.log_density(some_anchors(256)).mean()
        while True:
            with torch.no_grad():
                x, log_q = model.sample(draws, generator)
                y, log_det = model.encode(x)
                # Taking the mean off the weights changes no expectation, and stills the noise as q becomes exact.
                weights = (_tempered(weigh(x, log_q)) - 0.9 * progress / draws) * (log_q + log_det).isfinite()
            for rows, part in zip(y.split(batch), weights.split(batch), strict=True):
                log_density = model.log_density(torch.cat([rows, some_anchors(_ANCHOR_ROWS)]))
                yield (
                    -(part @ log_density[: len(part)].to(part)) * (draws / len(part))
                    - _ANCHORED * log_density[len(part) :].mean()
                )

    def follow(update: Update) -> None:
        nonlocal progress
        progress = update.fraction

    updates = round(_UPDATES * (1 - begin))
    optimise(
        list(model.parameters()), losses(), run, budget, rate=_RATE, updates=updates, begin=begin, after_update=follow
    )


def _tempered(log_weights: Tensor) -> Tensor:
    """(states, count) → (count,), summing to 1."""
    relative = (log_weights - log_weights.amax(1, keepdim=True)).float().nan_to_num(-1e6, neginf=-1e6)
    for powers in _POWERS.to(relative).split(4):
        weights = (powers[:, None, None] * relative).clamp(min=-50).softmax(-1).mean(1)
        enough = weights.square().sum(1) * _LEAST_ESS * weights.shape[1] < 1
        if enough.any():
            return weights[enough][0]
    return weights[-1]
