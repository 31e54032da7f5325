"""A NumPy likelihood of one point."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralfe.errors import InputError
from neuralfe.result import Array
from neuralfe.runtime.evaluation_log import EvaluationLog
from neuralfe.runtime.workers import Workers

_RECHECKED = 50  # A user who edits a likelihood may change it in one region alone.


class Pointwise:
    """`function(prepare(row))` for each row of a batch. Both run in the `pool`."""

    def __init__(self, function: Callable[[Any], Any], prepare: Callable[[Array], Any], pool: Any) -> None:
        self.workers = Workers(partial(_one, function, prepare), pool)
        self.log: EvaluationLog | None = None

    def __call__(self, points: Tensor) -> Tensor:
        rows = points.detach().cpu().numpy()
        found = [*self._each(rows)] if self.log is None or not len(rows) else self.log.rows(rows, self._each)
        return torch.from_numpy(np.reshape(found, -1)).to(points)

    def keep_in(self, path: Path) -> EvaluationLog:
        self.log = EvaluationLog(path, 1, "likelihood", spacing=_RECHECKED)
        return self.log

    def _each(self, rows: Array) -> Iterator[Array]:
        return (np.array([value]) for value in self.workers.map(list(rows)))


def _one(function: Callable[[Any], Any], prepare: Callable[[Array], Any], row: Array) -> float:
    if not np.isfinite(row).all():
        return -math.inf
    point = prepare(row.copy())
    try:
        with np.errstate(all="ignore"):  # The search goes far out, and any NaN is reported with the result.
            value = function(point)
    except Exception as error:
        raise InputError(
            f"log_likelihood raised {type(error).__name__} at {prepare(row.copy())}: {error}\nWhere a point is "
            "impossible, return -inf."
        ) from error
    try:
        return float(np.asarray(value[0] if isinstance(value, tuple) else value).item())  # The rest are blobs.
    except (TypeError, ValueError, IndexError):
        raise InputError(f"log_likelihood returned {value!r} for one point. It must return one number.") from None
