"""Derivatives of fields, path by path."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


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
