"""The output of Amber's steered molecular dynamics (&smd, or ncsu_smd in older releases)."""

import re
from dataclasses import replace

import numpy as np

from neuralfe.errors import InputError
from neuralfe.files.work.cells import as_number
from neuralfe.files.work.header import stated_temperature
from neuralfe.files.work.source import Text
from neuralfe.files.work.traces import REMEDY, Rows, summed
from neuralfe.files.work.values import Request, WorkFile, choose_column, quoted

_HEADER = re.compile(r"MD\W+time.*handle_position.*spring_constant\W+work")
_TOTAL = re.compile(r"total\W+work\W+done:[\s,;]*(.*?)[\s,;]*$")


def is_amber(text: Text) -> bool:
    return any(_HEADER.search(line) for _, line in text.comments)


def read_amber(text: Text, request: Request) -> WorkFile:
    """A row holds the time, n variables, n handles, n spring constants and the work so far, in kcal/mol.

    The run goes on past the last row, by up to one row's time, and the footer has its whole work.
    """
    request.allow(text.name, "Amber's steered output")
    rows = Rows.of_program(text, request)
    count, extra = divmod(rows.width - 2, 3)
    if extra or not count:
        raise InputError(
            f"{text.place(text.head[0][0])}: the row has {rows.width} cells, but Amber writes the time, three for each "
            "variable and the work. Give the file as Amber wrote it."
        )
    if choose_column(text.name, ["time", *[""] * 3 * count, "work"], [], request) != rows.width - 1:
        raise InputError(f"{text.name} is Amber's steered output, whose work is the last column. Leave --column out.")
    time, *handles, work = rows.read([0, *range(1 + count, 1 + 2 * count), rows.width - 1])
    duration = float(time[-1] - time[0])
    footers = [(number, found[1]) for number, line in text.comments if (found := _TOTAL.search(line))]
    if len(footers) > 1:
        raise InputError(f"{text.place(footers[0][0])}: a run ends here, and another follows. Give one in each file.")
    if not footers and request.duration is None:
        raise InputError(
            f"{text.name} lacks the footer with the total work, so the run was cut short. {REMEDY} To use the rows "
            f"that there are, add --duration {duration:g}."
        )
    moving = [handle for handle in handles if np.ptp(handle)]
    at, slack = (moving[0], float(np.abs(np.diff(moving[0])).max())) if len(moving) == 1 else (None, 0.0)
    if footers:
        number, cell = footers[0]
        if not np.isfinite(total := as_number(cell)):
            raise InputError(f"{text.place(number)}: the total work {quoted(cell)} is no finite number. {REMEDY}")
        if abs(total - work[-1]) > 1e-7:
            time, work = np.append(time, 2 * time[-1] - time[-2]), np.append(work, total)
            if at is not None:  # The handle follows a line or a spline, so a parabola continues it well.
                at = np.append(at, 3 * (at[-1] - at[-2]) + at[-3] if len(at) > 2 else 2 * at[-1] - at[-2])
    trace = summed(time, work[:, None], at, "handle position")
    return WorkFile(
        name=text.name,
        values=work[-1:].copy(),
        account=f"Amber's {'total' if footers else 'last'} work on {count} variable(s), rows over {duration:g} ps",
        units=frozenset(["kcal/mol"]),
        temperature=stated_temperature(text.name, [line for _, line in text.comments]),
        trace=replace(trace, duration=duration, slack=slack),
    )
