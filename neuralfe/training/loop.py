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
    share: float  # Of the learning rate's schedule that is done.
    loss: float
    gradient_norm: float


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
    adam = torch.optim.Adam(parameters, rate, betas=(0.9, 0.99), fused=True)
    sizes = [parameter.numel() for parameter in parameters]
    done, spent, usual_norm = 0, 0.0, math.inf
    while spent < 1:
        with torch.enable_grad():
            loss = next(losses)
            gradient = _gradient(loss, parameters)
        done += 1
        # The clock rides along with the gradient, so that all ranks stop at the same update.
        shared = run.team.average(torch.cat([gradient, gradient.new_full((1,), budget.used(done, updates))]))
        gradient, spent = shared[:-1], float(shared[-1])
        norm, share = float(gradient.norm()), begin + (1 - begin) * min(spent, 1.0)
        if 0 < norm < math.inf:
            limit = min(norm, 2 * usual_norm)
            usual_norm = norm if usual_norm == math.inf else 0.9 * usual_norm + 0.1 * limit
            # Adam lags behind a gradient that shrinks by decades, so it sees one of size about 1.
            for parameter, part in zip(parameters, (gradient * (limit / norm / usual_norm)).split(sizes), strict=True):
                parameter.grad = part.to(parameter.dtype).view_as(parameter)
            cosine = (1 + math.cos(math.pi * share)) / 2
            adam.param_groups[0]["lr"] = rate * min(done / _WARM_UP, 1) * (0.002 + cosine)
            adam.step()
        run.monitor.progress(stage, share)
        after_update(Update(share, float(loss.detach()), norm))
    adam.zero_grad()


def _gradient(loss: Tensor, parameters: Sequence[nn.Parameter]) -> Tensor:
    """Flat, in float32; zero where the loss gives none that is finite, so that other ranks can still move."""
    if loss.requires_grad:
        parts = torch.autograd.grad(loss, parameters, allow_unused=True, materialize_grads=True)
        flat = torch.cat([part.reshape(-1).float() for part in parts])
        return torch.where(flat.sum().isfinite(), flat, 0.0)
    return torch.zeros(sum(parameter.numel() for parameter in parameters), device=parameters[0].device)
