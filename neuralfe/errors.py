"""The error for a user's mistake, and the checks of plain arguments that raise it."""

import math
import operator
import os
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause, then the remedy."""


class NoForcesError(InputError):
    """A derivative was asked of an energy that has none."""


class MissingExtraError(InputError, ImportError):
    """Bad input to the command line, and a failed import to whoever probes for the package."""


@contextmanager
def extra(name: str, need: str) -> Iterator[None]:
    """Around the imports that the extra `name` provides. `need` says who needs what."""
    try:
        yield
    except ImportError as error:
        raise MissingExtraError(
            f'{need}, which cannot be imported ({error}). In a clone of neuralfe, run: pip install ".[{name}]"'
        ) from error


def _as_float(value: Any) -> float:
    """NaN for what is no number."""
    try:
        return math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def positive(name: str, value: Any, meaning: str = "") -> float:
    """`value` as a float, if it is a finite number above zero."""
    if not 0 < (number := _as_float(value)) < math.inf:
        raise InputError(f"{name} is {value!r}; it must be a positive, finite number. {meaning}".strip())
    return number


def finite(name: str, value: Any, meaning: str = "") -> float:
    if not math.isfinite(number := _as_float(value)):
        raise InputError(f"{name} must be a finite number; it is {value!r}. {meaning}".rstrip())
    return number


def whole(name: str, value: Any, least: int) -> int:
    """`value` as an int, if it is a whole number of at least `least`. 1e5 counts as whole."""
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        number = least - 1
    if number < least:
        raise InputError(f"{name} is {value!r}; it must be a whole number of at least {least}.")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}.")
    return value


def check_writable(folder: Path, option: str) -> None:
    """Writes a byte, since permissions do not show a full disk, a quota or a read-only mount."""
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"0")
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Give {option} another folder.") from None
