"""Energies computed outside PyTorch, with their forces or without."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.errors import InputError, NoForcesError
from neuralfe.runtime.compiler import is_tracing
from neuralfe.runtime.workers import Workers

_NO_SECOND_DERIVATIVE = (
    "A black-box energy gives forces but not their derivative, which this calculation needs. Train with the "
    "'cross-entropy' or 'log-variance' objective, or write the energy in PyTorch."
)
_NO_ARGUMENT_DERIVATIVE = (
    "A black-box energy has a derivative in x only, not in its other arguments, such as lam. Detach them, or write "
    "the energy in PyTorch."
)
_NO_FORCES = "This calculation needs forces, and the black box has forces=False. Give them, or use a State or System."


def black_box(
    function: Callable[..., Any], *, forces: bool = True, vectorized: bool = True, pool: Any = None
) -> Callable[..., Tensor]:
    """Turn `function(x, *args) -> (energies, forces)`, on NumPy arrays, into an energy that autograd can differentiate.

    The function gets x, of shape (paths, *shape), and every other tensor as float64 copies. It returns the energies,
    (paths,), and the forces −∂V/∂x, shaped like x. The result has x's dtype and device. It has one derivative, in x,
    and is never compiled.

    With `forces=False` it returns the energies alone. With `vectorized=False` it gets one configuration, and returns
    its values. `pool`, a number of processes or any object with `map`, shares out the configurations.

    >>> spring = black_box(lambda x, lam: (lam * (x**2).sum(-1) / 2, -lam * x))
    >>> spring(torch.ones(1, 3), torch.tensor(2.0))
    tensor([3.])
    """
    if not callable(function):
        raise InputError(f"black_box got {function!r}; it needs a function of x that returns (energies, forces).")
    batched = partial(_shared_out, Workers(partial(_spread, function), pool), forces, vectorized)

    def energy(x: Tensor, *args: Any) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(energy)(x, *args)
        if is_tracing() or torch.jit.is_tracing():
            # A trace would record this call's numbers as constants, and give them for every later x.
            raise RuntimeError("A black-box energy cannot be traced; call it eagerly.")
        energies, _ = _Evaluate.apply(batched, x, *(_detached(arg) for arg in args))
        for arg in args:
            if isinstance(arg, Tensor) and arg.requires_grad:
                energies = energies + _Undifferentiable.apply(arg, _NO_ARGUMENT_DERIVATIVE).to(energies)
        return energies

    return energy


def _detached(value: Any) -> Any:
    return value.detach() if isinstance(value, Tensor) else value


def _to_numpy(value: Any) -> Any:
    return value.detach().to("cpu", torch.float64, copy=True).numpy() if isinstance(value, Tensor) else value


def _spread(function: Callable[..., Any], arguments: tuple) -> Any:
    return function(*arguments)


def _shared_out(workers: Workers, forces: bool, vectorized: bool, x: Any, *args: Any) -> tuple[Any, Any]:
    """The energies and the forces of a whole batch. Forces that are not given are empty."""
    parts = np.array_split(x, min(workers.size, max(len(x), 1))) if vectorized else list(x)
    energies, found = np.empty(len(x)), np.empty(x.shape if forces else (len(x), 0))
    done = 0
    for part, returned in zip(parts, workers.map([(part, *args) for part in parts]), strict=True):
        rows = slice(done, done := done + (len(part) if vectorized else 1))
        values = _checked(returned, part.shape[:vectorized], part.shape, forces)
        energies[rows], found[rows] = values[0], values[1] if forces else 0.0
    return energies, found


def _checked(returned: Any, count: tuple[int, ...], shape: tuple[int, ...], forces: bool) -> list[Any]:
    what, shapes = ("(energies, forces)", [count, shape]) if forces else ("the energies", [count])
    remedy = " If it has no forces, give forces=False." * forces + " If it takes one configuration, vectorized=False."
    try:
        values = [np.array(part, dtype=np.float64) for part in (returned if forces else [returned])]
    except (TypeError, ValueError):
        values = []
    if len(values) != len(shapes):
        raise InputError(
            f"The black-box function returned a {type(returned).__name__} that is not "
            f"{'two arrays' if forces else 'an array'} of numbers; it must return {what}.{remedy}"
        )
    if [value.shape for value in values] != shapes:
        raise InputError(
            f"The black-box function returned shapes {' and '.join(str(value.shape) for value in values)} for x of "
            f"shape {shape}; it must return {what}, of shapes {' and '.join(map(str, shapes))}."
        )
    return values


class _Evaluate(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Any], x: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():  # The function may get its own forces from autograd.
            energies, forces = function(*map(_to_numpy, (x, *args)))
        return torch.from_numpy(energies).to(x), torch.from_numpy(forces).to(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(inputs[1], output[1])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        x, forces = ctx.saved_tensors
        if forces.shape != x.shape:
            raise NoForcesError(_NO_FORCES)
        if torch.is_grad_enabled():
            forces = forces + _Undifferentiable.apply(x, _NO_SECOND_DERIVATIVE)
        gradient = -upstream.reshape(-1, *[1] * (x.ndim - 1)) * forces
        return None, gradient, *[None] * (len(ctx.needs_input_grad) - 2)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *inputs: Any) -> tuple[tuple[Tensor, ...], tuple[int, int]]:
        """One call for each mapped value, so that the function still sees a single lam."""
        pairs = list(zip(inputs, in_dims, strict=True))
        calls = [
            _Evaluate.apply(*(value.select(dim, k) if isinstance(dim, int) else value for value, dim in pairs))
            for k in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*calls, strict=True))), (0, 0)


class _Undifferentiable(torch.autograd.Function):
    """A zero that stands for an unknown dependence on a tensor, and raises only if that derivative is asked for."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, message: str) -> Tensor:
        return value.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> None:
        raise InputError(ctx.message)
