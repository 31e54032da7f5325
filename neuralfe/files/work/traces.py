"""What files that follow a path through time share: their rows, and the work along the way."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from neuralfe.errors import InputError
from neuralfe.files.work.cells import Numbers, filled, is_number, read_columns, split
from neuralfe.files.work.layout import find_separator
from neuralfe.files.work.source import Text
from neuralfe.files.work.values import Request, Trace, quoted
from neuralfe.result import Array

REMEDY = "Finish or repeat that run, or leave the file out."
_MOST_POINTS = 101  # Of a profile.


@dataclass
class Rows:
    """The rows of a text from line `first` on. After `read`, `last` holds the cells of the last one."""

    text: Text
    request: Request
    separator: str | None
    width: int
    first: int = 0
    header: str | None = None
    last: Sequence[str] = ()

    @classmethod
    def of_program(cls, text: Text, request: Request, width: int | None = None) -> "Rows":
        """For a program's own file, in which every line that is no comment is data."""
        if len(text.head) < 2:
            raise InputError(f"{text.name} has fewer than two rows of data, so the trace was cut short. {REMEDY}")
        separator = find_separator(text, request)
        number, line = text.head[0]
        row = split([line], separator)[0]
        if not (row and is_number(row[0])):
            raise InputError(f"{text.place(number)}: {quoted(line)} is no data. Start it with #.")
        return cls(text, request, separator, width or max(filled(row), 2))

    def read(self, chosen: Sequence[int], clock: int | None = 0) -> list[Array]:
        """The `chosen` columns of a trace that is whole, as far as the file can show. Column `clock` is the time."""
        text = self.text
        comma = self.request.decimal_comma or self.separator == ";"
        readers = [Numbers(text, comma_is_decimal=comma) for _ in chosen]
        lines: list[int] = []
        ends: list[str] = []
        for numbers, columns in read_columns(text, self.first, self.separator, self.width, self.header):
            for reader, index in zip(readers, chosen, strict=True):
                reader.add(numbers, columns[index])
            lines += numbers
            ends, self.last = [*ends, *columns[-1][-20:]][-20:], [column[-1] for column in columns]
        if len(lines) < 2:
            raise InputError(f"{text.name} has fewer than two rows of data, so the trace was cut short. {REMEDY}")
        *before, final = (len(cell.replace(",", ".").partition(".")[2]) for cell in ends)
        shorter = len(ends[-1].strip(" -")) < len(ends[-2].strip(" -"))  # 100.000 may follow 99.9999.
        if not text.ends_in_newline() and shorter and final < min(before) == max(before):
            raise InputError(f"{text.place(lines[-1])}: the file ends within a number, so it was cut short. {REMEDY}")
        values = [reader.values() for reader in readers]
        if clock is not None:
            check_time(values[chosen.index(clock)], lambda index: text.place(lines[index]))
        return values


def check_time(time: Array, place: Callable[[int], str]) -> None:
    """Refuses a restart and a gap. `place` names where the row of an index came from."""
    if np.isinf(time).any():
        raise InputError(f"{place(int(time.argmax()))}: the time is infinite. {REMEDY}")
    steps = np.diff(time)
    if steps.min() < 0 or steps.max() == 0:
        index = int(steps.argmin())
        raise InputError(
            f"{place(index + 1)}: time goes from {time[index]:g} to {time[index + 1]:g}, so the file holds a restart "
            "or several runs. Give one whole run in each file."
        )
    if steps.max() > 10 * np.median(steps[steps > 0]):
        index = int(steps.argmax())
        raise InputError(
            f"{place(index + 1)}: time jumps from {time[index]:g} to {time[index + 1]:g}, so part of the trace is "
            f"missing. {REMEDY}"
        )


def fraction_of(time: Array) -> Array:
    return np.asarray((time - time[0]) / (time[-1] - time[0]))


def summed(time: Array, work: Array, at: Array | None = None, axis: str = "time") -> Trace:
    """The trace of the `work` so far, (rows, paths). If the first row is not zero, the start was one row earlier."""
    duration, slack = float(time[-1] - time[0]), 0.0
    if at is not None and not np.isfinite(at).all():
        at = None
    if work[0].any():
        time, work = np.append(2 * time[0] - time[1], time), np.vstack([np.zeros_like(work[0]), work])
        if at is not None:
            at, slack = np.append(2 * at[0] - at[1], at), float(np.abs(np.diff(at)).max())
    kept = np.unique(np.linspace(0, len(time) - 1, _MOST_POINTS).round().astype(int))
    trace = Trace(
        duration=duration, whole_time=float(time[-1] - time[0]), fraction=fraction_of(time)[kept], work=work[kept]
    )
    return trace if at is None else replace(trace, at=at[kept], axis=axis, slack=slack)


def integrated(name: str, time: Array, slopes: Array, positions: Array, axis: str, averaged: bool = False) -> Trace:
    """W = Σ ∫ slope d(position) by the trapezoid rule. `slopes` is (rows, paths, terms), `positions` (rows, terms).

    With `averaged`, each row holds the mean since the row before it.
    """
    if not (finite := np.isfinite(slopes).all((1, 2)) & np.isfinite(positions).all(1)).all():
        raise InputError(f"{name}: row {finite.argmin() + 1:,} of the trace holds an infinite value. {REMEDY}")

    def integral(rows: Any) -> Array:
        return np.asarray(cumulative_trapezoid(slopes[rows], positions[rows, None], axis=0, initial=0).sum(2))

    moving = np.flatnonzero(np.ptp(positions, axis=0))
    at = positions[:, moving[0]] if len(moving) == 1 else None
    if averaged:
        return summed(
            time, (slopes * np.diff(positions, axis=0, prepend=positions[:1])[:, None]).sum(2).cumsum(0), at, axis
        )
    even, odd = (integral(np.r_[0, first : len(time) - 1 : 2, -1])[-1] for first in (2, 1))
    return replace(summed(time, integral(slice(None)), at, axis), noise=(even - odd) / 2)


def schedule(request: Request, time: Array) -> Array:
    """λ at each time, from the values that the forward run passes at equal intervals."""
    assert request.lambdas is not None
    values = request.lambdas if request.direction == "forward" else request.lambdas[::-1]
    return np.asarray(np.interp(fraction_of(time), np.linspace(0, 1, len(values)), values))


def pulled(
    name: str, request: Request, time: Array, forces: Array, *, angles: bool = False, averaged: bool = False
) -> tuple[Trace, str]:
    """W = Σ rate ∫ force dt for `forces`, (rows, paths, springs), and an account of it. Reverse runs go back."""
    assert request.pull_rate is not None
    if len(request.pull_rate) != forces.shape[2]:
        raise InputError(
            f"{name} has {forces.shape[2]} column(s) of force, but --pull-rate gives {len(request.pull_rate)} rate(s). "
            "Give one rate for each spring, with 0 for one that stands still: --pull-rate 0.01,0."
        )
    if angles and any(rate and not unit for rate, unit in request.pull_rate):
        raise InputError(
            f"{name} holds the force on an angle, which is per radian, while the .mdp file's rate is in degrees. Say "
            "which each rate is in: --pull-rate 10deg, 0.17rad or, for a distance, 0.01nm."
        )
    rates = np.array([math.radians(rate) if unit == "deg" else rate for rate, unit in request.pull_rate])
    way = np.outer(time - time[0], rates)
    trace = integrated(name, time, forces, way if request.direction == "forward" else way[-1] - way, "", averaged)
    moved = ", ".join(f"{end:g}" for end in way[-1])
    account = f"a force whose spring moves {'back ' * (request.direction == 'reverse')}by {moved}"
    return replace(trace, axis="time" if trace.at is None else "the spring's displacement"), account
