"""A PyTorch likelihood of a batch."""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from neuralfe.errors import InputError

_NOTICEABLE = 1e-4  # In ln L.


class _InFloat64(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        name = getattr(func, "__name__", "")
        in_place = name.startswith(("__set", "__i")) or (name.endswith("_") and not name.endswith("__"))
        return _promoted(func(*args[:in_place], *_promoted(args[in_place:]), **(kwargs or {})))


def _promoted(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_promoted, value))
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value


class Batched:
    """Data in float32 round the likelihood's constants, or do not multiply with the parameters at all.

    So the first batch is also tried with every operand in float64. If that matters, all later ones are.
    """

    def __init__(self, function: Callable[[dict[str, Tensor]], Any]) -> None:
        self.function = function
        self.promotes: bool | None = None

    def __call__(self, values: dict[str, Tensor]) -> Tensor:
        if self.promotes is None:
            found = {}
            for promotes in (True, False):
                self.promotes = promotes
                with suppress(Exception):  # The call below reports it.
                    found[promotes] = self._rows(values)
            differ = len(found) == 2 and bool(((found[True] - found[False]).abs() > _NOTICEABLE).any())
            self.promotes = differ or list(found) == [True]
        return self._rows(values)

    def _rows(self, values: dict[str, Tensor]) -> Tensor:
        """One singular matrix raises for its whole batch. That row is found by halving, and is NaN."""
        like = next(iter(values.values()))
        try:
            with _InFloat64() if self.promotes else nullcontext():
                found = self.function(dict(values))
        except torch.linalg.LinAlgError:
            if len(like) == 1:
                return like.new_full((1,), math.nan)
            halves = slice(len(like) // 2), slice(len(like) // 2, None)
            return torch.cat([self._rows({name: value[half] for name, value in values.items()}) for half in halves])
        if not isinstance(found, Tensor | np.ndarray) or found.shape != like.shape[:1]:
            got = f"shape {tuple(found.shape)}" if hasattr(found, "shape") else f"a {type(found).__name__}"
            raise InputError(
                f"log_likelihood returned {got} for a batch of {len(like)}; it must return one number for each. Sum "
                "over the data alone, as in .sum(-1). If it takes one point, give vectorized=False."
            )
        return torch.as_tensor(found).to(like)
