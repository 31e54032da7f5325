"""Values and derivatives of a user's fields, path by path."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def map_paths(function: Callable[[Tensor, Tensor], Tensor], x: Tensor, lam: Tensor) -> Tensor:
    """`function(x, lam)`, written for a batch and one λ, where each path has its own row of `lam`."""

    def one(position: Tensor, value: Tensor) -> Tensor:
        return function(position[None], value)[0]

    try:
        return torch.vmap(one)(x, lam)
    except RuntimeError:  # It branches on λ, or turns it into a Python number.
        return torch.stack([one(position, value) for position, value in zip(x, lam, strict=True)])


@contextmanager
def watching(x: Tensor, *, through: bool = False) -> Iterator[Tensor]:
    """`x` as a point to differentiate at, also under `no_grad`. With `through` it stays joined to its own history."""
    with torch.enable_grad():
        yield x if through and x.requires_grad else x.detach().requires_grad_()


def divergence(field: Tensor, point: Tensor, *, through: bool = False) -> Tensor:
    """Σⱼ ∂field[..., j]/∂point[j], in n backward passes, for `point` of shape (paths, n).

    A vector field, (paths, n), gives (paths,), and a matrix field, (paths, r, n), gives (paths, r). With `through`, the
    result can be differentiated again.
    """
    return partials(field, point, through=through).sum(-1)


def partials(field: Tensor, point: Tensor, *, through: bool = False) -> Tensor:
    """The terms of `divergence`, in the shape of `field`."""
    axes = range(point.shape[-1])
    with torch.enable_grad():
        if field.ndim == 2:
            return torch.stack([_gradient(field[:, j], point, through)[:, j] for j in axes], -1)
        if field.shape[1] == 1:
            return partials(field[:, 0], point, through=through)[:, None]
        # A backward pass is linear in its cotangent, so differentiating it gives a whole column ∂field/∂point[j].
        cotangent = torch.ones_like(field).requires_grad_()
        pulled = _gradient(field * cotangent, point, True)
        return torch.stack([_gradient(pulled[:, j], cotangent, through)[..., j] for j in axes], -1)


def _gradient(values: Tensor, point: Tensor, through: bool) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(point)
    return torch.autograd.grad(values.sum(), point, retain_graph=True, create_graph=through, materialize_grads=True)[0]


def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor, *, through: bool) -> tuple[Tensor, Tensor]:
    """f(x), (paths,), and each path's own gradient. With `through`, both can be differentiated again."""
    with torch.enable_grad():
        point = x if through and x.requires_grad else x.detach().requires_grad_()
        value = function(point)
        if not value.requires_grad:
            return value, torch.zeros_like(x)
        (gradient,) = torch.autograd.grad(
            value, point, torch.ones_like(value), create_graph=through, materialize_grads=True
        )
    return (value if through else value.detach()), gradient


class Differenced(torch.autograd.Function):
    """`apply(f, x, steps)` is f(x), (paths,). Its gradient is by forward differences, and is paid for only if used."""

    @staticmethod
    def forward(ctx: Any, function: Callable[[Tensor], Tensor], x: Tensor, steps: Tensor) -> Tensor:
        ctx.function, value = function, function(x)
        ctx.save_for_backward(x, steps, value)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor, None]:
        x, steps, value = ctx.saved_tensors
        gradient, rows = torch.zeros_like(x), value.isfinite().nonzero()[:, 0]
        for part in rows.split(max(2**20 // x.shape[1] ** 2, 1)) if len(rows) else ():
            ahead = x[part] + torch.maximum(steps, 64 * torch.finfo(x.dtype).eps * x[part].abs())
            moved = torch.where(torch.eye(x.shape[1], device=x.device).bool(), ahead[:, None], x[part, None])
            change = ctx.function(moved.flatten(0, 1)).view(len(part), -1) - value[part, None]
            gradient[part] = (change / (ahead - x[part])).nan_to_num(0.0, 0.0, 0.0).to(x)
        return None, (upstream[:, None] * gradient).to(x), None
