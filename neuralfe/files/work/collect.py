"""Many files as one set of work values: in one unit, at one temperature, and with the right sign."""

import glob
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from neuralfe.diagnostics.traces import LARGEST_MISMATCH
from neuralfe.errors import InputError
from neuralfe.files.units import UNITS, unit_named
from neuralfe.files.work.amber import is_amber, read_amber
from neuralfe.files.work.arrays import read_array
from neuralfe.files.work.gromacs import check_moving, is_xvg, read_xvg
from neuralfe.files.work.plumed import is_colvar, read_colvar
from neuralfe.files.work.source import Text, is_array, read_bytes
from neuralfe.files.work.table import read_table
from neuralfe.files.work.values import MOST_VALUES, TOO_MANY, Request, Trace, WorkFile
from neuralfe.result import Array

_PROGRAMS = (is_colvar, read_colvar), (is_amber, read_amber), (is_xvg, read_xvg)


def read_file(path: Path, request: Request) -> WorkFile:
    """The work in one file, whose kind its content shows."""
    content = read_bytes(path)
    if is_array(content):
        return read_array(str(path), content, request)
    text = Text(str(path), content)
    read = next((read for is_kind, read in _PROGRAMS if is_kind(text)), read_table)
    return read(text, request)


def read_files(patterns: Sequence[str], request: Request) -> list[WorkFile]:
    """One direction's files. Traces are put in the order of their numbers, which a shell's order is not."""
    files: dict[Path, WorkFile] = {}
    count = 0
    paths = [
        Path(name)
        for pattern in patterns
        for name in ([pattern] if Path(pattern).exists() else sorted(glob.glob(pattern), key=_natural) or [pattern])
    ]
    for path in paths:
        if (key := path.resolve()) in files:
            raise InputError(f"{path} is given twice, which would make the error too small. Give it once.")
        files[key] = read_file(path, replace(request, file_count=len(paths)))
        count += len(files[key].values)
        if count > MOST_VALUES:
            raise InputError(f"The {request.direction} work {TOO_MANY}")
    check_moving(list(files.values()))
    return sorted(files.values(), key=lambda file: [] if file.trace is None else _natural(file.name))


def _natural(name: str) -> list[str]:
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def common_unit(files: Sequence[WorkFile], given: str | None) -> str:
    if given is None:
        for file in files:
            if len(file.units) != 1:
                raise InputError(f"{file.name} does not state one unit. Give it with --unit: {', '.join(UNITS)}.")
    unit, source = (unit_named(given), "--unit") if given is not None else (min(files[0].units), files[0].name)
    for file in files:
        if file.units and unit not in file.units:
            raise InputError(
                f"{file.name} says that its unit is {' or '.join(sorted(file.units))}, but {source} says {unit}. "
                "Correct the one that is wrong; all files must be in the same unit."
            )
    return unit


def common_temperature(files: Sequence[WorkFile], given: float | None) -> float | None:
    temperature, source = given, "--temperature"
    for file in files:
        if temperature is None:
            temperature, source = file.temperature, file.name
        elif file.temperature is not None and not math.isclose(file.temperature, temperature, rel_tol=1e-5):
            raise InputError(
                f"{file.name} gives the temperature {file.temperature:g} K, but {source} says {temperature:g} K. "
                "Correct the one that is wrong; all paths must start at the same temperature."
            )
    return temperature


def check_whole(files: Sequence[WorkFile], duration: float | None) -> None:
    """Refuse traces that are not as long as `duration` or, without it, as the longest."""
    lengths = {file.name: file.trace.duration for file in files if file.trace is not None}
    if not lengths:
        if duration is not None:
            raise InputError("--duration is the length of a trace, but none of these files is one. Leave it out.")
        return
    longest = max(lengths, key=lengths.__getitem__)
    whole, source = (lengths[longest], longest) if duration is None else (duration, "--duration")
    if lengths[longest] > whole * (1 + 1e-5):
        raise InputError(f"{longest} lasts {lengths[longest]:g}, longer than --duration {whole:g}. Check both.")
    short = [f"{name} lasts {length:g}" for name, length in lengths.items() if length < whole * (1 - 1e-5)]
    if short:
        raise InputError(
            f"{len(short)} of {len(lengths)} traces are cut short, or follow another protocol: {', '.join(short[:10])}"
            f"{', …' * (len(short) > 10)}, against {whole:g} for {source}. Finish those runs, or leave the files out."
        )


def signed(
    forward: Sequence[WorkFile], reverse: Sequence[WorkFile], reverse_negated: bool, scale: float
) -> tuple[list[WorkFile], list[WorkFile]]:
    """The files with the work done on the system. A dH/dλ trace takes its sign from the way that λ ran."""
    forward_start, reverse_start = _first_lambda(forward), _first_lambda(reverse)
    forward_falls = reverse_start == 0 if forward_start is None else forward_start == 1

    def turned(file: WorkFile, falls: bool, negated: bool) -> WorkFile:
        falls = falls and file.over_lambda and file.first_lambda is None
        factor = -scale if falls or (negated and not file.over_lambda) else scale
        if factor == 1:
            return file
        values = np.where(file.values < np.inf, factor * file.values, np.inf)  # A dead path stays dead.
        if (trace := file.trace) is not None:
            at = 1 - trace.at if falls and trace.at is not None else trace.at
            noise = None if trace.noise is None else factor * trace.noise
            trace = replace(trace, work=factor * trace.work, at=at, noise=noise)
        return replace(file, values=values, trace=trace)

    return (
        [turned(file, forward_falls, False) for file in forward],
        [turned(file, not forward_falls, reverse_negated) for file in reverse],
    )


def joined_trace(files: Sequence[WorkFile], fraction: Array | None = None) -> Trace | None:
    """One direction's traces side by side, at `fraction` of the time. None unless every file holds a finite one."""
    traces = {file.name: file.trace for file in files if file.trace and np.isfinite(file.trace.work).all()}
    if not traces or len(traces) < len(files):
        return None
    name, first = next(iter(traces.items()))
    fraction = first.fraction if fraction is None else fraction
    work = np.column_stack([np.interp(fraction, one.fraction, path) for one in traces.values() for path in one.work.T])
    if not work.any():
        raise InputError(f"The work in {name} is zero throughout, so nothing was switched. Check the run's input.")
    places = {key: np.interp(fraction, one.fraction, one.at) for key, one in traces.items() if one.at is not None}
    at = places[name] if len(places) == len(traces) else None
    for other, place in places.items():
        if at is not None and np.abs(place - at).max() > LARGEST_MISMATCH * np.ptp(at) + first.slack:
            raise InputError(
                f"{name} and {other} follow different protocols: {first.axis} goes from {at[0]:g} to {at[-1]:g} in "
                f"one, and from {place[0]:g} to {place[-1]:g} in the other, or at another pace. Give runs of one "
                "protocol to --forward, and those that go back to --reverse."
            )
    noises = [one.noise for one in traces.values() if one.noise is not None]
    noise = np.concatenate(noises) if len(noises) == len(traces) else None
    return replace(first, fraction=fraction, work=work, at=at, axis="time" if at is None else first.axis, noise=noise)


def _first_lambda(files: Sequence[WorkFile]) -> float | None:
    starts = {file.first_lambda: file.name for file in files if file.over_lambda}
    if 1 in starts and len(starts) > 1:
        other = next(name for start, name in starts.items() if start != 1)
        raise InputError(
            f"{starts[1]} says that it starts at λ = 1, but {other} does not, so they seem to run in opposite "
            "directions. Give one to --forward and the other to --reverse."
        )
    return next((start for start in starts if start is not None), None)
