"""Many files as one set of work values: in one unit, at one temperature, and with the right sign."""

import glob
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from neuralfe.errors import InputError
from neuralfe.files.units import UNITS, unit_named
from neuralfe.files.work.arrays import read_array
from neuralfe.files.work.source import Text, is_array, read_bytes
from neuralfe.files.work.table import read_table
from neuralfe.files.work.traces import is_colvar, is_xvg, read_colvar, read_xvg
from neuralfe.files.work.values import MOST_VALUES, TOO_MANY, Request, WorkFile
from neuralfe.result import Array


def read_file(path: Path, request: Request) -> WorkFile:
    """The work in one file, whose kind its content shows."""
    content = read_bytes(path)
    if is_array(content):
        return read_array(str(path), content, request)
    text = Text(str(path), content)
    read = read_colvar if is_colvar(text) else read_xvg if is_xvg(text) else read_table
    return read(text, request)


def read_files(patterns: Sequence[str], request: Request) -> list[WorkFile]:
    """One direction's files. Traces are put in the order of their numbers, which a shell's order is not."""
    files: dict[Path, WorkFile] = {}
    count = 0
    for pattern in patterns:
        for name in [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern), key=_natural) or [pattern]:
            path = Path(name)
            if (key := path.resolve()) in files:
                raise InputError(f"{path} is given twice, which would make the error too small. Give it once.")
            files[key] = read_file(path, request)
            count += len(files[key].values)
            if count > MOST_VALUES:
                raise InputError(f"The {request.direction} work {TOO_MANY}")
    return sorted(files.values(), key=lambda file: [] if file.duration is None else _natural(file.name))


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
    lengths = {file.name: file.duration for file in files if file.duration is not None}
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


def signed_work(
    forward: Sequence[WorkFile], reverse: Sequence[WorkFile], reverse_negated: bool
) -> tuple[Array | None, Array | None]:
    """The work done on the system in each direction. A dH/dλ trace takes its sign from the way that λ ran."""
    forward_start, reverse_start = _first_lambda(forward), _first_lambda(reverse)
    if forward_start is None:
        forward_start = 1.0 if reverse_start == 0 else 0.0
    if reverse_start is None:
        reverse_start = 1 - forward_start

    def joined(files: Sequence[WorkFile], start: float, negated: bool) -> Array | None:
        parts = [
            np.where(file.values < np.inf, -file.values, np.inf)  # A dead path stays dead.
            if (start == 1 if file.over_lambda else negated)
            else file.values
            for file in files
        ]
        return np.concatenate(parts) if parts else None

    return joined(forward, forward_start, False), joined(reverse, reverse_start, reverse_negated)


def _first_lambda(files: Sequence[WorkFile]) -> float | None:
    starts = {file.first_lambda: file.name for file in files if file.over_lambda}
    if 1 in starts and len(starts) > 1:
        other = next(name for start, name in starts.items() if start != 1)
        raise InputError(
            f"{starts[1]} says that it starts at λ = 1, but {other} does not, so they seem to run in opposite "
            "directions. Give one to --forward and the other to --reverse."
        )
    return next((start for start in starts if start is not None), None)
