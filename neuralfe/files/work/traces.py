"""Files that follow one path through time: GROMACS's dH/dλ and PLUMED's COLVAR."""

import re

import numpy as np

from neuralfe.errors import InputError
from neuralfe.files.work.cells import Numbers, is_number, read_columns
from neuralfe.files.work.header import stated_temperature, stated_units
from neuralfe.files.work.source import Text
from neuralfe.files.work.values import Request, WorkFile, choose_column, quoted
from neuralfe.result import Array

_DERIVATIVE = re.compile(r"\bd[HGV]\w{0,3}/?d(?:\\|l|λ)", re.IGNORECASE)
_FIELDS = re.compile(r"\s*#!\s*FIELDS\s")
_LAMBDA = re.compile(r"(?:\\xl\\f\{\}|\\8l\\4|lambda|λ)\)? = \(?(\d+(?:\.\d+)?)")
_REMEDY = "Finish or repeat that run, or leave the file out."


def is_colvar(text: Text) -> bool:
    return any(_FIELDS.match(line) for _, line in text.comments)


def is_xvg(text: Text) -> bool:
    if any(re.match(r"\s*@\s*(?:title|[xy]axis|subtitle|TYPE|s\d+ legend)", line) for _, line in text.comments):
        return True
    first = text.head[0][1].split() if text.head else []
    return text.name.lower().endswith((".xvg", ".xvg.gz")) and len(first) > 1 and is_number(first[0])


def read_xvg(text: Text, request: Request) -> WorkFile:
    """∫₀¹ dH/dλ dλ by the trapezoid rule, for λ that moves evenly in time."""
    commands = [line for _, line in text.comments if line.lstrip().startswith("@")]
    legends = {int(index) + 1: name for index, name in re.findall(r'@\s*s(\d{1,4}) legend "(.*)"', "\n".join(commands))}
    labels = [line for line in commands if re.match(r"\s*@\s*(?:title|yaxis\s+label|s\d+ legend)", line)]
    if labels and not any(map(_DERIVATIVE.search, labels)):
        raise InputError(
            f"{text.name} is no dH/dλ trace: its header says {quoted(labels[0])}. Give the file that mdrun -dhdl "
            "writes, or a table of work values without the @ lines."
        )
    if text.head and not all(map(is_number, text.head[0][1].split()[:1])):
        raise InputError(f"{text.place(text.head[0][0])}: {quoted(text.head[0][1])} is no data. Start it with #.")
    width = max(legends) + 1 if legends else max(len(text.head[0][1].split()) if text.head else 0, 2)
    names = ["time", *(legends.get(index, "") for index in range(1, width))]
    derivatives = [index for index, name in legends.items() if _DERIVATIVE.search(name)] or list(range(1, width))
    if legends and len(derivatives) > 1 and request.column is None:
        raise InputError(
            f"{text.name} has dH/dλ in columns {', '.join(str(index + 1) for index in derivatives)}, and does not say "
            "how each λ moved. If only one moved, choose it with --column; otherwise give a table of the total work."
        )
    column = choose_column(text.name, names, derivatives, request)
    stated = [legends.get(column, ""), *(line for line in commands if "subtitle" in line)]
    start = next((float(found[1]) for line in stated if (found := _LAMBDA.search(line))), None)
    if start not in (None, 0.0, 1.0):
        raise InputError(
            f"{text.name} starts at λ = {start:g}, so it is an equilibrium window or part of a switch. "
            "Give traces that run the whole way between λ = 0 and 1."
        )
    time, derivative = _read_trace(text, request, width, column)
    if np.isinf(derivative).any():
        raise InputError(f"{text.name}: dH/dλ is infinite at time {time[derivative.argmax()]:g}. {_REMEDY}")
    duration = float(time[-1] - time[0])
    return WorkFile(
        name=text.name,
        values=np.array([np.trapezoid(derivative, time) / duration]),
        account=f"dH/dλ over a time of {duration:g}",
        units=stated_units(text.name, "\n".join(line for line in labels if "yaxis" in line), []),
        temperature=stated_temperature(text.name, commands),
        duration=duration,
        over_lambda=True,
        first_lambda=start,
    )


def read_colvar(text: Text, request: Request) -> WorkFile:
    """The last value of the work that a moving restraint has summed."""
    number, line = next(pair for pair in text.comments if _FIELDS.match(pair[1]))
    names = line.split("FIELDS", 1)[1].split()
    totals = [name for name in names if name.endswith(".work")]
    if request.column is None and len(totals) == 1:  # The other work columns are its parts, one for each variable.
        column = names.index(totals[0])
    else:
        column = choose_column(text.place(number), names, [], request)
    time, work = _read_trace(text, request, len(names), column)
    if again := [later for later, line in text.comments if later > text.head[0][0] and _FIELDS.match(line)]:
        raise InputError(
            f"{text.place(again[0])}: a second FIELDS line shows a restart, after which the work may count from zero "
            "again. If it does not, remove that line; otherwise give the total work in a table."
        )
    remarks = [line for number, line in text.comments if number < text.head[0][0] and "#!" not in line]
    duration = float(time[-1] - time[0])
    return WorkFile(
        name=text.name,
        values=work[-1:].copy(),
        account=f"the last {quoted(names[column])} after a time of {duration:g}",
        units=stated_units(text.name, "", remarks),
        temperature=stated_temperature(text.name, remarks),
        duration=duration,
    )


def _read_trace(text: Text, request: Request, width: int, column: int) -> tuple[Array, Array]:
    """Time and one column, from a trace that is whole as far as the file itself can show."""
    if len(text.head) < 2:
        raise InputError(f"{text.name} has fewer than two rows of data, so the trace was cut short. {_REMEDY}")
    times, values = (Numbers(text, comma_is_decimal=request.decimal_comma) for _ in range(2))
    lines = []
    last: list[str] = []
    for numbers, columns in read_columns(text, 0, None, width):
        times.add(numbers, columns[0])
        values.add(numbers, columns[column])
        lines.append(np.array(numbers))
        last = [*last, *columns[-1][-20:]][-20:]
    line, time = np.concatenate(lines), times.values()
    *before, final = (len(cell.partition(".")[2]) for cell in last)
    if not text.ends_in_newline() and final < min(before) == max(before):
        raise InputError(f"{text.place(line[-1])}: the file ends within a number, so it was cut short. {_REMEDY}")
    if np.isinf(time).any():
        raise InputError(f"{text.place(line[time.argmax()])}: the time is infinite. {_REMEDY}")
    steps = np.diff(time)
    if steps.min() < 0 or steps.max() == 0:
        index = int(steps.argmin())
        raise InputError(
            f"{text.place(line[index + 1])}: time goes from {time[index]:g} to {time[index + 1]:g}, so the file holds "
            "a restart or several runs. Give one whole run in each file."
        )
    if steps.max() > 10 * np.median(steps[steps > 0]):
        index = int(steps.argmax())
        raise InputError(
            f"{text.place(line[index + 1])}: time jumps from {time[index]:g} to {time[index + 1]:g}, so part of the "
            f"trace is missing. {_REMEDY}"
        )
    return time, values.values()
