"""Costly evaluations, remembered on disk so that a job can resume."""

import hashlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from neuralfe.errors import InputError
from neuralfe.result import Array
from neuralfe.runtime.storage import append


class EvaluationLog:
    """An append-only file of records: 16 bytes of a point's hash, then `width` numbers in float64.

    A job that starts again with its seed asks for the same points, and so runs through them at no cost. Points that
    round to the same multiples of `grid` are the same. `source` is what gave the numbers, in words. In case that
    has changed, the first saved row that is asked for is calculated again, and then one in every `spacing`.
    """

    def __init__(self, path: Path, width: int, source: str, grid: float | None = None, spacing: int = 2**62) -> None:
        self.path, self.source, self.grid, self.spacing = path, source, grid, spacing
        self._record = np.dtype([("key", "V16"), ("row", "<f8", (width,))])
        path.touch()
        count = path.stat().st_size // self._record.itemsize
        os.truncate(path, count * self._record.itemsize)  # The last one may be half written.
        keys = np.memmap(path, self._record, "r")["key"] if count else ()
        self._places = {key.tobytes(): place for place, key in enumerate(keys)}
        self.count, self.unused = count, set(range(count))
        self._until_check = 0

    def rows(self, points: Array, calculate: Callable[[Array], Iterable[Array]]) -> Array:
        """(points, width). `calculate` yields the row of each point that it is given, which is saved at once."""
        keys = [self._key(point) for point in points]
        new = {key: index for index, key in enumerate(keys) if key not in self._places}
        for index, key in enumerate(keys):
            if self._places.get(key) in self.unused:
                self._check(key, points[index : index + 1], calculate)
        found = {}
        for key, row in zip(new, calculate(points[list(new.values())]), strict=True):
            append(self.path, key + row.astype("<f8").tobytes())
            found[key], self._places[key], self.count = row, self.count, self.count + 1
        return np.stack([found[key] if key in found else self._read(key) for key in keys])

    def _check(self, key: bytes, point: Array, calculate: Callable[[Array], Iterable[Array]]) -> None:
        self._until_check -= 1
        if self._until_check >= 0:
            return
        (row,), self._until_check = calculate(point), self.spacing - 1
        if not np.allclose(row, self._read(key), rtol=1e-6, atol=1e-4, equal_nan=True):
            raise InputError(
                f"The {self.source} no longer gives the values that {self.path} holds. Choose another folder, or "
                "delete that file."
            )

    def _key(self, point: Array) -> bytes:
        exact = point.astype("<f8") if self.grid is None else np.round(point / self.grid).astype("<i8")
        return hashlib.blake2b(exact.tobytes(), digest_size=16).digest()

    def _read(self, key: bytes) -> Array:
        self.unused.discard(self._places[key])
        return np.fromfile(self.path, self._record, 1, offset=self._places[key] * self._record.itemsize)["row"][0]
