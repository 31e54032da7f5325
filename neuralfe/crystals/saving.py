"""The folder of a transition."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from neuralfe.crystals.transition import SIDES, Transition, per_atom
from neuralfe.files.folder import save_figure, write_result
from neuralfe.runtime.storage import as_plain, write_atomically
from neuralfe.version import __version__

FILES = ("transition.json", "transition.csv", "transition.png")


def as_text(found: Transition, **extra: Any) -> str:
    figures = {part.name: getattr(found, part.name) for part in dataclasses.fields(found) if part.name not in SIDES}
    content = {"format_version": 1, "version": __version__, **extra, **figures}
    return json.dumps(as_plain(content), indent=2, allow_nan=False)


def write_transition(found: Transition, folder: Path, settings: dict[str, Any]) -> None:
    from neuralfe.plots.sweep import transition_figure

    write_atomically(folder / FILES[0], as_text(found, settings=settings).encode())
    for name in FILES[1:]:  # An earlier job's.
        (folder / name).unlink(missing_ok=True)
    for side in SIDES:
        write_result(getattr(found, side), folder / side, settings)
    curves = per_atom(found.first), per_atom(found.second)
    if all(len(at) for at, _, _ in curves):
        rows = np.column_stack([*curves[0], *curves[1][1:]]).tolist()
        lines = ["temperature,first,first_stderr,second,second_stderr", *(",".join(map(repr, row)) for row in rows)]
        write_atomically(folder / FILES[1], "\n".join([*lines, ""]).encode())
        save_figure(transition_figure(*curves, found.temperature, str(found).splitlines()[0]), folder / FILES[2])
