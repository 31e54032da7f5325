"""The one training loop."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run

_WARM_UP = 30


@dataclass(frozen=True)
class Update:
    fraction: float  # Of the learning rate's schedule that is done.
    loss: float
    gradient_norm: float


class _Adam:
    """On one flat gradient. PyTorch's own imports its compiler, which costs a short job a tenth of its time."""

    def __init__(self, parameters: list[nn.Parameter]) -> None:
        self.parameters, self.sizes = parameters, [parameter.numel() for parameter in parameters]
        self.mean, self.square = torch.zeros(2, sum(self.sizes), device=parameters[0].device)
        self.count = 0

    @torch.no_grad()
    def step(self, gradient: Tensor, rate: float) -> None:
        self.count += 1
        self.mean.lerp_(gradient, 0.1)
        self.square.lerp_(gradient * gradient, 0.01)
        change = self.mean / ((self.square / (1 - 0.99**self.count)).sqrt() + 1e-8) * (rate / (1 - 0.9**self.count))
        for parameter, part in zip(self.parameters, change.split(self.sizes), strict=True):
            parameter.sub_(part.view_as(parameter))


def optimise(
    parameters: Sequence[nn.Parameter],
    losses: Iterator[Tensor],
    run: Run,
    budget: Budget,
    *,
    rate: float,
    updates: int,
    stage: str = "train",
    begin: float = 0.0,
    after_update: Callable[[Update], None] = lambda update: None,
) -> None:
    """Adam on a stream of losses, until `budget` is spent, or for `updates` steps where it has no clock.

    The learning rate warms up, then falls along a cosine from the point `begin`. Gradients are clipped and averaged
    over the ranks, and an update that is not finite is skipped. Only `parameters` get a gradient.
    """
    parameters = [parameter for parameter in parameters if parameter.requires_grad]
    if not parameters:
        return
    adam = _Adam(parameters)
    done, spent, usual_norm = 0, 0.0, math.inf
    while spent < 1:
        with torch.enable_grad():
            loss = next(losses)
            gradient = _gradient(loss, parameters)
        done += 1
        # The clock rides along with the gradient, so that all ranks stop at the same update.
        shared = run.ranks.average(torch.cat([gradient, gradient.new_full((1,), budget.used(done, updates))]))
        gradient, spent = shared[:-1], float(shared[-1])
        norm, fraction = float(gradient.norm()), begin + (1 - begin) * min(spent, 1.0)
        if 0 < norm < math.inf:
            limit = min(norm, 2 * usual_norm)
            usual_norm = norm if usual_norm == math.inf else 0.9 * usual_norm + 0.1 * limit
            cosine = (1 + math.cos(math.pi * fraction)) / 2
            # Adam lags behind a gradient that shrinks by decades, so it sees one of size about 1.
            adam.step(gradient * (limit / norm / usual_norm), rate * min(done / _WARM_UP, 1) * (0.002 + cosine))
        run.monitor.progress(stage, fraction)
        after_update(Update(fraction, float(loss.detach()), norm))


def _gradient(loss: Tensor, parameters: Sequence[nn.Parameter]) -> Tensor:
    """Flat, in float32; zero where the loss gives none that is finite, so that other ranks can still move."""
    if loss.requires_grad:
        parts = torch.autograd.grad(loss, parameters, allow_unused=True, materialize_grads=True)
        flat = torch.cat([part.reshape(-1).float() for part in parts])
        return torch.where(flat.sum().isfinite(), flat, 0.0)
    return torch.zeros(sum(parameter.numel() for parameter in parameters), device=parameters[0].device)
