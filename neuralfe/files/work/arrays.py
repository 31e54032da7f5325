"""Work values in NumPy's .npy and .npz files."""

import dataclasses
import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from neuralfe.errors import InputError
from neuralfe.files.work.header import stated_units
from neuralfe.files.work.series import Table, read_series
from neuralfe.files.work.source import MOST_BYTES, NPY, PICKLE, TOO_LARGE
from neuralfe.files.work.traces import check_time
from neuralfe.files.work.values import MOST_VALUES, TOO_MANY, Request, WorkFile, check_work, choose_column, quoted
from neuralfe.result import Array

_MOST_COLUMNS = 100_000
_DAMAGE = (ValueError, EOFError, OSError, RuntimeError, TypeError, SyntaxError, tokenize.TokenError)


def read_array(name: str, content: bytes, request: Request) -> WorkFile:
    """`request.column` picks an array of an archive, a field of a record array, or a column of a matrix."""
    try:
        if content.startswith(NPY):
            label, array = "", _load(name, io.BytesIO(content))
        else:
            label, array, request = _from_archive(name, content, request)
    except InputError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{name} is cut short or damaged ({error}). Save it again.") from None

    if series := _as_series(name, label, array, request):
        return series
    if fields := array.dtype.names:
        numeric = [index for index, field in enumerate(fields) if array.dtype[field].kind in "fiu"]
        label = fields[choose_column(name, fields, numeric, request)]
        array = array[label]
    elif array.ndim == 2 and array.size and (min(array.shape) > 1 or request.column is not None):
        array = array[:, choose_column(name, [""] * array.shape[1], range(array.shape[1]), request)]
    elif request.column is not None:
        choose_column(name, [label], [0], request)
    if array.dtype.kind not in "fiu" or array.size == 0 or array.size != max(array.shape, default=1):
        raise InputError(
            f"{name} holds an array of {array.dtype} with shape {array.shape}. Save one real number for each path."
        )
    values = array.astype(np.float64).reshape(-1)
    check_work(values, lambda index: f"{name}, index {index}")
    account = f"array {quoted(label)}" if label else "an array"
    return WorkFile(name=name, values=values, account=account, units=stated_units(name, label, []))


def _as_series(name: str, label: str, array: NDArray[Any], request: Request) -> WorkFile | None:
    """The array as a table whose rows follow time, if they do."""
    if array.dtype.names and array.ndim == 1:
        names, columns = list(array.dtype.names), [array[field] for field in array.dtype.names]
    elif array.ndim in (1, 2) and len(array) > 1 and array[0].size <= _MOST_COLUMNS:
        columns = list(array.reshape(len(array), -1).T)
        names = [label if len(columns) == 1 else ""] * len(columns)
    else:
        names, columns = [], []
    numeric = [index for index, column in enumerate(columns) if column.dtype.kind in "fiu" and column.ndim == 1]
    if not numeric or not len(array):
        request.allow(name, "no table of one path a column", *["paths_in"] * (request.paths_in == "rows"))
        return None

    def read(chosen: Sequence[int], clock: int | None) -> list[Array]:
        values = [columns[index].astype(np.float64) for index in chosen]
        for column in values:
            check_work(column, lambda index: f"{name}, index {index}")
        if clock is not None:
            check_time(values[chosen.index(clock)], lambda index: f"{name}, index {index}")
        return values

    sample = np.full((min(len(array), 200), len(columns)), np.nan)
    sample[:, numeric] = np.column_stack([columns[index][:200] for index in numeric])
    return read_series(Table(name, name, names, numeric, [label], sample, read), request)


def _from_archive(name: str, content: bytes, request: Request) -> tuple[str, NDArray[Any], Request]:
    """The chosen array's name, the array, and what is left of the request."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if any(member.endswith(".pkl") for member in archive.namelist()):
            raise InputError(f"{name} {PICKLE}")
        if not members:
            raise InputError(f"{name} is a workbook, or an archive without NumPy arrays. Export the work as CSV.")
        labels, index = [member.removesuffix(".npy") for member in members], 0
        if len(members) > 1 or request.column in labels:
            index = choose_column(name, labels, range(len(labels)), request)
            request = dataclasses.replace(request, column=None)
        with archive.open(members[index]) as file:
            return labels[index], _load(name, file), request


def _load(name: str, file: IO[bytes]) -> NDArray[Any]:
    """The array, once its header has shown it safe to allocate."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(f"{name} {PICKLE}")
    if max(shape, default=1) > MOST_VALUES:
        raise InputError(f"{name} {TOO_MANY}")
    if math.prod(shape) * dtype.itemsize > MOST_BYTES:
        raise InputError(f"{name} {TOO_LARGE}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
