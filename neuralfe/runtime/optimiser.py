"""The one training loop."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from neuralfe.errors import InputError
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.runtime.training import MakeOptimizer, Update

_WARM_UP = 30


def _adam(parameters: list[nn.Parameter], paces: Mapping[nn.Parameter, float]) -> Callable[[Tensor, float], None]:
    """One step from a flat gradient and a rate. The class `torch.optim.Adam` would import the compiler, for 1.5 s."""
    sizes = [parameter.numel() for parameter in parameters]
    means, squares = ([torch.zeros_like(parameter) for parameter in parameters] for _ in range(2))
    counts = [torch.zeros((), dtype=torch.float32, device=parameter.device) for parameter in parameters]
    # The fused kernel reads memory in order.
    fused = all(parameter.is_contiguous() for parameter in parameters)
    fixed = {"beta1": 0.9, "beta2": 0.99, "eps": 1e-8, "weight_decay": 0.0, "amsgrad": False, "maximize": False}
    groups: dict[float, list[int]] = {}
    for index, parameter in enumerate(parameters):
        groups.setdefault(paces.get(parameter, 1.0), []).append(index)

    @torch.no_grad()
    def step(gradient: Tensor, rate: float) -> None:
        parts = [part.view(like.shape).to(like) for part, like in zip(gradient.split(sizes), parameters, strict=True)]
        for pace, group in groups.items():
            *tensors, steps = ([each[k] for k in group] for each in (parameters, parts, means, squares, counts))
            adam(*tensors, [], steps, fused=fused, lr=rate * pace, **fixed)  # type: ignore[arg-type,misc]

    return step


def _users(make: MakeOptimizer, parameters: list[nn.Parameter]) -> Callable[[Tensor], float]:
    """One step of a user's optimiser from a flat gradient. Returns its rate."""
    remedy = "Give a function such as lambda parameters: torch.optim.Adam(parameters, lr=3e-3)."
    optimizer = make(parameters)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise InputError(f"optimizer(parameters) returned a {type(optimizer).__name__}. {remedy}")
    if isinstance(optimizer, torch.optim.LBFGS):
        raise InputError(f"L-BFGS needs a loss without noise, and each batch of paths is new. {remedy}")

    def step(gradient: Tensor) -> float:
        for parameter, part in zip(parameters, gradient.split([each.numel() for each in parameters]), strict=True):
            parameter.grad = part.view(parameter.shape).to(parameter).clone()
        optimizer.step()
        optimizer.zero_grad()
        return float(optimizer.param_groups[0].get("lr", math.nan))

    return step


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
    least: float = 0.002,
    after_update: Callable[[Update], None] = lambda update: None,
    paces: Mapping[nn.Parameter, float] | None = None,
) -> None:
    """Adam on a stream of losses, until `budget` is spent, or for `updates` steps where it has no clock.

    The learning rate warms up, then falls along a cosine from the point `begin`, to `least` times `rate`. Gradients
    are clipped and averaged over the ranks, and an update that is not finite is skipped. Only `parameters` get one.
    `paces` are factors on the rate of some of them.

    `run.training` may name another optimiser, whose rate is left alone, and may end the loop early.
    """
    parameters, asked = [parameter for parameter in parameters if parameter.requires_grad], run.training
    if not parameters or asked.is_over:
        return
    step, own = _adam(parameters, paces or {}), asked.optimizer and _users(asked.optimizer, parameters)
    done, spent, usual_norm, now = 0, 0.0, math.inf, 0.0
    while spent < 1 and not asked.is_over:
        with torch.enable_grad():
            loss = next(losses)
            gradient = _gradient(loss, parameters)
        done += 1
        used = max(budget.used(done, updates), 0.0 if asked.updates is None else done / updates)
        # The clock rides along with the gradient, so that all ranks stop at the same update.
        shared = run.ranks.average(torch.cat([gradient, gradient.new_full((1,), used)]))
        gradient, spent = shared[:-1], float(shared[-1])
        norm, fraction = float(gradient.norm()), begin + (1 - begin) * min(spent, 1.0)
        if 0 < norm < math.inf:
            limit = min(norm, 2 * usual_norm)
            usual_norm = norm if usual_norm == math.inf else 0.9 * usual_norm + 0.1 * limit
            if own:
                now = own(gradient * (limit / norm))
            else:
                now = rate * min(done / _WARM_UP, 1) * (least + (1 + math.cos(math.pi * fraction)) / 2)
                # Adam lags behind a gradient that shrinks by decades, so it sees one of size about 1.
                step(gradient * (limit / norm / usual_norm), now)
        asked.done += 1
        run.monitor.progress(stage, fraction)
        after_update(update := Update(asked.done, fraction, float(loss.detach()), norm, now))
        if asked.callback is not None:
            asked.stopped = any(run.ranks.gather(asked.callback(update) is True))


def _gradient(loss: Tensor, parameters: Sequence[nn.Parameter]) -> Tensor:
    """Flat, in float32; zero where the loss gives none that is finite, so that other ranks can still move."""
    if loss.requires_grad:
        parts = torch.autograd.grad(loss, parameters, allow_unused=True, materialize_grads=True)
        flat = torch.cat([part.detach().reshape(-1).float() for part in parts])
        return torch.where(flat.sum().isfinite(), flat, 0.0)
    return torch.zeros(sum(parameter.numel() for parameter in parameters), device=parameters[0].device)
