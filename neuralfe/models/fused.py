"""Calls autoregressive.c, which does on a CPU in one pass what takes PyTorch some hundred operations."""

import ctypes
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from neuralfe.runtime.compiler import is_tracing, is_transformed
from neuralfe.runtime.native import optional_library
from neuralfe.runtime.threads import on_all_cores

_TILE = 32  # As in the C file.
_BLOCK = 16 * _TILE  # Samples whose rows of the table stay in the cache.
# In training's draws: the factor on the heavy tails, which show where a hub leads when it is far out; and the fraction
# that takes any component alike, so that a light one still learns its shape.
_BOLDER, _WANDER = 30, 0.03
_NO_SHARE = 1e-3  # Of the mean derivative in ln q, below which a sample's gradient is left out.
_THREADED = 2**16  # Conditionals that repay the start of a thread.


class Conditionals(NamedTuple):
    """The fields of the C file's `Model`, in its order, less the count of samples."""

    sizes: Sequence[int]
    trained: Sequence[Tensor]
    fixed: Sequence[Tensor | None]


@functools.cache
def _kernel() -> ctypes.CDLL | None:
    kernel = optional_library(Path(__file__).with_name("autoregressive.c"))
    if kernel is None:
        return None
    kernel.invert.argtypes, kernel.backward.argtypes = [ctypes.c_void_p] * 4, [ctypes.c_void_p] * 7
    kernel.forward.argtypes = [*[ctypes.c_void_p] * 5, ctypes.c_int64, ctypes.c_int64, ctypes.c_float]
    kernel.along_paths.argtypes, kernel.along_paths.restype = (
        [ctypes.c_void_p] * 7 + [ctypes.c_float] * 2,
        ctypes.c_double,
    )
    return kernel


def serves(like: Tensor) -> bool:
    plain = like.is_cpu and like.dtype == torch.float32 and not (is_tracing() or is_transformed())
    return plain and _kernel() is not None


def log_density(conditionals: Conditionals, table: Tensor, values: Tensor) -> Tensor:
    """(count,) in float64, differentiable once. `table` and `values` have a column for each sample."""
    return _LogDensity.apply(conditionals, table, values, *conditionals.trained)


def sample(conditionals: Conditionals, noise: Tensor, periodic: bool, wander: float = 0.0) -> tuple[Tensor, Tensor]:
    """Draws, (size, count), and their ln q, from uniform `noise`, (2, size, count)."""
    count, noise = noise.shape[-1], _padded(noise)
    table, values = torch.zeros_like(noise if periodic else noise[0]), torch.empty_like(noise[0])
    return values[:, :count], _forward(conditionals, table, values, noise, wander)[:count]


def explore(conditionals: Conditionals, noise: Tensor, periodic: bool, tails: Tensor) -> tuple[Tensor, Tensor]:
    """Like `sample`, but rare places are drawn more often than q says. `noise` is overwritten.

    Where its first number is negative, its second is the coordinate's value.
    """
    noise[0] = torch.where(noise[0] < _BOLDER * tails, noise[0] / _BOLDER, noise[0])
    return sample(conditionals, noise, periodic, _WANDER)


def path_loss(
    conditionals: Conditionals, table: Tensor, values: Tensor, forces: Tensor, gains: Tensor, fading: float = 1.0
) -> Tensor:
    """As `PathGradient.loss`. The count of samples is a multiple of 32, and `forces` become the residual ones.

    `fading` is as in the C file's `along_paths`.
    """
    return _PathLoss.apply(conditionals, fading, table, values, forces, gains, *conditionals.trained)


def noise_of(conditionals: Conditionals, table: Tensor, values: Tensor, fresh: Tensor) -> Tensor:
    """As `Autoregressive._noise_of`. `fresh` is uniform, (2, size, count), and may be overwritten."""
    noise = _padded(fresh)
    _call("invert", conditionals, _padded(table), _padded(values), noise)
    return noise[..., : table.shape[-1]]


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, conditionals: Conditionals, table: Tensor, values: Tensor, *trained: Tensor) -> Tensor:
        count, table, values = table.shape[-1], _padded(table), _padded(values)
        context.inputs = conditionals, table, values
        return _forward(conditionals, table, values, None)[:count]

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (conditionals, table, values), wanted = context.inputs, context.needs_input_grad
        in_parts = [part.new_empty(part.shape) for part in conditionals.trained] if any(wanted[3:]) else []
        if not any(wanted[1:3]):  # A mixture's component has no share in most samples.
            kept = (upstream.abs() > _NO_SHARE * upstream.abs().mean()).nonzero()[:, 0]
            if 0 < len(kept) < 0.75 * len(upstream):
                table, values, upstream = _padded(table[:, kept]), _padded(values[:, kept]), upstream[kept]
        in_inputs = [torch.zeros_like(part) if any(wanted[1:3]) else None for part in (table, values)]
        _call("backward", conditionals, table, values, _padded(upstream.float()), in_parts or None, *in_inputs)
        in_inputs = [None if part is None else part[:, : len(upstream)] for part in in_inputs]
        return None, *in_inputs, *(in_parts or [None] * len(conditionals.trained))


class _PathLoss(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, conditionals: Conditionals, fading: float, *tensors: Tensor) -> Tensor:
        table, values, forces, gains = (part.contiguous() for part in tensors[:4])
        context.in_parts = [part.new_empty(part.shape) for part in conditionals.trained]
        rest = values, forces, torch.zeros_like(table), gains, context.in_parts, float(_BOLDER), fading
        return table.new_tensor(_call("along_paths", conditionals, table, *rest))

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return *[None] * 6, *(part if upstream == 1 else upstream * part for part in context.in_parts)


def _forward(
    conditionals: Conditionals, table: Tensor, values: Tensor, noise: Tensor | None, wander: float = 0.0
) -> Tensor:
    count = table.shape[-1]
    log_q, threads = table.new_zeros(count, dtype=torch.float64), torch.get_num_threads()
    block = min(_TILE * math.ceil(count / threads / _TILE), _BLOCK) if values.numel() > _THREADED else count

    def work(first: int) -> None:
        _call("forward", conditionals, table, values, noise, log_q, first, min(first + block, count), wander)

    on_all_cores(work, range(0, count, max(block, 1)))
    return log_q


def _padded(part: Tensor) -> Tensor:
    missing = -part.shape[-1] % _TILE
    return (torch.nn.functional.pad(part, (0, missing)) if missing else part).contiguous()


def _call(
    name: str, conditionals: Conditionals, table: Tensor, *arguments: Tensor | list[Tensor] | float | None
) -> Any:
    def words(numbers: Sequence[int], tensors: Sequence[Tensor | None]) -> Any:
        addresses = (0 if part is None else part.data_ptr() for part in tensors)
        return (ctypes.c_int64 * (len(numbers) + len(tensors)))(*numbers, *addresses)

    held = [None if part is None else part.contiguous() for part in (*conditionals.trained, *conditionals.fixed)]
    rest = [
        part.data_ptr() if isinstance(part, Tensor) else words((), part) if isinstance(part, list) else part
        for part in arguments
    ]
    return getattr(_kernel(), name)(words((*conditionals.sizes, table.shape[-1]), held), table.data_ptr(), *rest)
