"""Calls autoregressive.c, which does on a CPU in one pass what takes PyTorch some hundred operations."""

import ctypes
import functools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from neuralfe.runtime.compiler import is_tracing, is_transformed
from neuralfe.runtime.native import library

_TILE = 32  # As in the C file.


class Conditionals(NamedTuple):
    """The fields of the C file's `Model`, in its order, less the count of samples."""

    sizes: Sequence[int]
    trained: Sequence[Tensor]
    fixed: Sequence[Tensor]


@functools.cache
def _kernel() -> ctypes.CDLL | None:
    try:
        kernel = library(Path(__file__).with_name("autoregressive.c"))
    except OSError as error:
        logging.getLogger(__name__).info("Models run in PyTorch, several times more slowly: %s", error)
        return None
    for name, count in {"forward": 5, "invert": 4, "backward": 7}.items():
        getattr(kernel, name).argtypes = [ctypes.c_void_p] * count
    return kernel


def serves(like: Tensor) -> bool:
    plain = like.is_cpu and like.dtype == torch.float32 and not (is_tracing() or is_transformed())
    return plain and _kernel() is not None


def log_density(conditionals: Conditionals, table: Tensor, values: Tensor) -> Tensor:
    """(count,) in float64, differentiable once. `table` and `values` have a column for each sample."""
    return _LogDensity.apply(conditionals, table, values, *conditionals.trained)


def sample(conditionals: Conditionals, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Draws, (size, count), and their ln q, from uniform `noise`, (2, size, count)."""
    count, noise = noise.shape[-1], _padded(noise)
    table, values, log_q = torch.zeros_like(noise), torch.empty_like(noise[0]), noise[0, 0].double().zero_()
    _call("forward", conditionals, table, values, noise, log_q)
    return values[:, :count], log_q[:count]


def noise_of(conditionals: Conditionals, table: Tensor, values: Tensor, fresh: Tensor) -> Tensor:
    """As `Autoregressive._noise_of`. `fresh` is uniform, (2, size, count), and may be overwritten."""
    noise = _padded(fresh)
    _call("invert", conditionals, _padded(table), _padded(values), noise)
    return noise[..., : table.shape[-1]]


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, conditionals: Conditionals, table: Tensor, values: Tensor, *trained: Tensor) -> Tensor:
        count, table, values = table.shape[-1], _padded(table), _padded(values)
        context.inputs, log_q = (conditionals, table, values), table.new_zeros(table.shape[-1], dtype=torch.float64)
        _call("forward", conditionals, table, values, None, log_q)
        return log_q[:count]

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (conditionals, table, values), wanted = context.inputs, context.needs_input_grad
        in_parts = [part.new_empty(part.shape) for part in conditionals.trained] if any(wanted[3:]) else []
        in_inputs = [torch.zeros_like(part) if any(wanted[1:3]) else None for part in (table, values)]
        _call("backward", conditionals, table, values, _padded(upstream.float()), in_parts or None, *in_inputs)
        in_inputs = [None if part is None else part[:, : len(upstream)] for part in in_inputs]
        return None, *in_inputs, *(in_parts or [None] * len(conditionals.trained))


def _padded(part: Tensor) -> Tensor:
    missing = -part.shape[-1] % _TILE
    return (torch.nn.functional.pad(part, (0, missing)) if missing else part).contiguous()


def _call(name: str, conditionals: Conditionals, table: Tensor, *arguments: Tensor | list[Tensor] | None) -> None:
    def words(numbers: Sequence[int], tensors: Sequence[Tensor]) -> Any:
        return (ctypes.c_int64 * (len(numbers) + len(tensors)))(*numbers, *(part.data_ptr() for part in tensors))

    held = [part.contiguous() for part in (*conditionals.trained, *conditionals.fixed)]
    rest = [part.data_ptr() if isinstance(part, Tensor) else part and words((), part) for part in arguments]
    getattr(_kernel(), name)(words((*conditionals.sizes, table.shape[-1]), held), table.data_ptr(), *rest)
