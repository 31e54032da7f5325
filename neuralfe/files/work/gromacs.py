"""GROMACS's dH/dλ (mdrun -dhdl) and pull force (mdrun -pf)."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from neuralfe.errors import InputError
from neuralfe.estimators.correlation import correlation
from neuralfe.files.work.cells import as_number
from neuralfe.files.work.header import stated_temperature, stated_units
from neuralfe.files.work.source import Text
from neuralfe.files.work.table import read_table
from neuralfe.files.work.traces import Rows, fraction_of, integrated, pulled, schedule
from neuralfe.files.work.values import Request, Trace, WorkFile, choose_column, quoted
from neuralfe.result import Array

_DERIVATIVE = re.compile(r"\bd[HGV]\w{0,6}/?d(?:l|λ)", re.IGNORECASE)
_NUMBER = r"-?\d+(?:\.\d+)?"
_WINDOW = "Windows at a fixed λ are no switches: use alchemlyb or gmx bar for them."
_UNSTATED = (
    "GROMACS does not write how far λ went, and this header does not give its start, so each switch is taken to run "
    "the whole way, evenly, with the {direction} ones from λ = {start}. If they did not, give --lambdas."
)


def is_xvg(text: Text) -> bool:
    return any(re.match(r"\s*@\s*(?:title|[xy]axis|subtitle|TYPE|s\d+\s+legend)", line) for _, line in text.comments)


class _Header:
    """The plotting commands, with Grace's and xmgr's codes for λ and Δ as those letters."""

    def __init__(self, text: Text) -> None:
        lines = "\n".join(line for _, line in text.comments if line.lstrip().startswith("@"))
        lines = re.sub(r"\\xD\\f\{\}|\\8D\\4|\\Delta", "Δ", re.sub(r"\\xl\\f\{\}|\\8l\\4|\\lambda", "λ", lines))
        self.commands = lines.splitlines()
        self.subtitle = " ".join(re.findall(r"@\s*subtitle(.*)", lines))
        self.title, self.y_label = (
            " ".join(re.findall(rf"@\s*{key}(.*)", lines)) for key in ("title", r"yaxis\s+label")
        )
        found = re.findall(r'@\s*(?:s(\d{1,4})\s+legend|legend\s+string\s+(\d{1,4}))\s+"(.*)"', lines)
        self.legends = {int(new or old) + 1: name for new, old, name in found}
        release = re.search(r"GROMACS\b.*?[ ,](20\d\d)\b", "\n".join(line for _, line in text.comments[:8]))
        self.release = int(release[1]) if release else 0


def read_xvg(text: Text, request: Request) -> WorkFile:
    header = _Header(text)
    labels = " ".join([header.title, header.y_label, *header.legends.values()])
    if _DERIVATIVE.search(labels):
        return _read_switch(text, header, request)
    if re.search(r"pull.*force", header.title, re.IGNORECASE) or re.search(r"\bForce \(", header.y_label):
        return _read_pull(text, header, request)
    if labels.strip() and not re.search("work", labels, re.IGNORECASE):
        raise InputError(
            f"{text.name} is no dH/dλ trace and no pull force: its header says {quoted(header.title or labels)}. Give "
            "the file that mdrun -dhdl writes, or that of mdrun -pf with --pull-rate."
        )
    return read_table(text, request)


def _read_pull(text: Text, header: _Header, request: Request) -> WorkFile:
    if request.pull_rate is None:
        raise InputError(
            f"{text.name} holds a pull force, and does not say how fast the spring moved. Give --pull-rate: the "
            "forward runs' pull-coord1-rate, with its sign."
        )
    request.allow(text.name, "GROMACS's pull force", "pull_rate")
    rows = Rows.of_program(text, request, max(header.legends, default=-1) + 1)
    columns = list(range(1, rows.width))
    if request.column is not None:
        columns = [_chosen(text, header, rows, columns, request)]
    time, *forces = rows.read([0, *columns])
    averaged, angles = "average" in header.title.lower(), "/rad" in header.y_label
    trace, account = pulled(text.name, request, time, np.array(forces).T[:, None], angles=angles, averaged=averaged)
    return _file(text, header, trace, account)


def _file(text: Text, header: _Header, trace: Trace, account: str) -> WorkFile:
    return WorkFile(
        name=text.name,
        values=trace.work[-1],
        account=f"{account} over a time of {trace.duration:g}",
        units=stated_units(text.name, header.y_label, []),
        temperature=stated_temperature(text.name, header.commands),
        trace=trace,
    )


def _chosen(text: Text, header: _Header, rows: Rows, fit: list[int], request: Request) -> int:
    names = ["time", *(header.legends.get(index, "") for index in range(1, rows.width))]
    if (column := choose_column(text.name, names, fit, request)) not in fit:
        raise InputError(f"{text.name}: column {column + 1} holds neither dH/dλ nor a force. Leave --column out.")
    return column


def _read_switch(text: Text, header: _Header, request: Request) -> WorkFile:
    """Σ ∫ dH/dλ dλ over the components of λ.

    With delta-lambda, one overall λ moves evenly in time. Lists such as fep-lambdas or vdw-lambdas are nodes at equal
    intervals of it, between which each component is linear. The legends of the ΔH columns repeat those lists.
    """
    request.allow(text.name, "GROMACS's dH/dλ", "lambdas")
    if "Thermodynamic state" in header.legends.values():
        raise InputError(f"{text.name} is from an expanded ensemble, which is no switch. Use alchemlyb.")
    rows = Rows.of_program(text, request, max(header.legends, default=-1) + 1)
    derivatives = [index for index, name in header.legends.items() if _DERIVATIVE.search(name)]
    if not header.legends:  # There is then one λ, and dhdl-print-energy puts the energy before its column.
        derivatives = [2] if rows.width == 3 and "Δ" not in header.title else list(range(1, rows.width))
    if not derivatives:
        raise InputError(f"{text.name} has no column of dH/dλ. Run with dhdl-derivatives = yes.")
    states = {
        index: [float(value) for value in re.findall(_NUMBER, name.partition("T =")[0])]
        for index, name in header.legends.items()
        if name.startswith("ΔH")
    }
    nodes = None
    if states and {len(state) for state in states.values()} == {len(derivatives)}:
        nodes = np.array(list(states.values()))
    stated = [header.legends.get(index, "") for index in derivatives]
    named = re.search(rf"(?:λ|lambda)\)? = \(?({_NUMBER}(?:, *{_NUMBER})*)", header.subtitle)
    starts = [float(found[1]) for legend in stated if (found := re.search(rf"(?:λ|=) ({_NUMBER})\s*$", legend))]
    starts = starts or ([float(value) for value in named[1].split(",")] if named else [])
    # A λ in the subtitle stands still, but releases before 2022 may write it for a falling one too.
    if named and (header.release >= 2022 or not any(starts) or (request.lambdas is None and set(starts) != {1.0})):
        older = " If they are switches with a negative delta-lambda, from an old release, give --lambdas."
        raise InputError(
            f"{text.name} is a window: its subtitle says that λ stands at {named[1]}. {_WINDOW}"
            + older * (header.release < 2022 and any(starts))
        )
    overall = len(derivatives) == 1 and "=" not in stated[0]  # The legend then gives init-lambda, not a node.
    if nodes is not None and not (overall or _is_whole(nodes)):
        if request.lambdas is None:
            raise InputError(
                f"{text.name} lists only {len(nodes)} of its λ states, so their spacing is not known. Give the .mdp "
                "file's whole list with --lambdas, such as 0,0.1,0.3,1; if it is even, 0,1 will do."
            )
        nodes = None
    if request.lambdas is not None and len(request.lambdas) > 2:
        nodes = None
    columns = derivatives
    if request.column is not None or (nodes is None and len(derivatives) > 1):
        if request.column is None:
            raise InputError(
                f"{text.name} has dH/dλ in columns {', '.join(str(index + 1) for index in derivatives)}, and does not "
                "say how each λ moved. If only one moved, choose it with --column; otherwise run with "
                "calc-lambda-neighbors = -1, which lists the states."
            )
        columns = [_chosen(text, header, rows, derivatives, request)]
    terms = [derivatives.index(column) for column in columns]
    time, *slopes = rows.read([0, *columns])

    if nodes is None and len(starts) == len(derivatives):
        starts = [starts[term] for term in terms]
    places = _starting_places(starts, None if overall else nodes)
    lam = _overall_lambda(text.name, request, time, starts, places)
    positions = lam[:, None]
    if nodes is not None:
        positions = np.column_stack([np.interp(lam, np.linspace(0, 1, len(nodes)), nodes[:, term]) for term in terms])
        _check_arrival(text, rows, list(states), lam)
    trace = integrated(text.name, time, np.array(slopes).T[:, None], positions, "λ")
    if trace.at is None:
        trace = replace(trace, at=np.interp(trace.fraction, fraction_of(time), lam), axis="λ")
    known = request.lambdas is not None or bool(starts)
    way = f" from λ = {lam[0]:g} to {lam[-1]:g}" * known + f" through {len(states)} states" * (nodes is not None)
    return replace(
        _file(text, header, trace, f"dH/dλ{way}"),
        over_lambda=True,
        first_lambda=float(lam[0]) if known else None,
        trend=_trend(slopes[0]) if named and request.lambdas is None else None,
    )


def unstated_start(files: Sequence[WorkFile], direction: str) -> list[str]:
    """The warning, if these traces' sense of λ comes from the command line alone."""
    for file in files:
        if file.over_lambda and file.first_lambda is None and file.trace and file.trace.at is not None:
            return [_UNSTATED.format(direction=direction, start=round(file.trace.at[0]))]
    return []


def _is_whole(nodes: Array) -> bool:
    """Whether the states are the whole list, and not only the neighbours of the first."""
    crosses = (np.minimum(nodes[0], nodes[-1]) == 0) & (np.maximum(nodes[0], nodes[-1]) == 1)
    return bool(crosses.any() and (crosses | (len(nodes) > 2) & (nodes == 1).all(0)).all())


def _starting_places(starts: list[float], nodes: Array | None) -> set[float]:
    """The values of the overall λ at which the header's `starts` may lie."""
    if nodes is None or len(starts) != nodes.shape[1]:
        return set(starts)
    places = {index / (len(nodes) - 1) for index, node in enumerate(nodes) if node.tolist() == starts}
    if places & {0, 1}:
        places &= {0, 1}
    # With init-lambda, the legend of each of several components repeats it.
    return places | (set(starts) if len(starts) > 1 == len(set(starts)) else set())


def _overall_lambda(name: str, request: Request, time: Array, starts: list[float], places: set[float]) -> Array:
    start = ", ".join(f"{value:g}" for value in starts)
    if request.lambdas is not None:
        lam = schedule(request, time)
        if places and min(abs(lam[0] - place) for place in places) > 1e-3:
            raise InputError(
                f"{name} starts at an overall λ of {min(places):g}, but --lambdas has the {request.direction} runs "
                f"start at {lam[0]:g}. Give --lambdas for the forward runs, and each file to its own direction."
            )
        return lam
    if places not in ({0}, {1}) and starts:
        raise InputError(
            f"{name} starts at λ = {start}, and does not say where it ends. Give the first and the last overall λ of "
            "the forward runs, such as --lambdas 0.5,1."
        )
    return 1 - fraction_of(time) if places == {1} else fraction_of(time)


def _check_arrival(text: Text, rows: Rows, columns: list[int], lam: Array) -> None:
    """ΔH to a state vanishes when λ is there, which shows whether a run that began at one end reached the other."""
    if {lam[0], lam[-1]} != {0, 1}:
        return
    start, end = columns[:: 1 if lam[0] == 0 else -1][:: len(columns) - 1]
    first = [as_number(cell) for cell in text.head[0][1].split(rows.separator)]
    if len(first) >= rows.width and first[start] == 0 != first[end]:
        gap, whole = abs(as_number(rows.last[end])), max(abs(first[end]), abs(as_number(rows.last[start])))
        if gap > max(0.01, 2 / len(lam)) * whole:
            raise InputError(
                f"{text.name} does not end at λ = {lam[-1]:g}: its last ΔH to that state is {gap:g}, not 0. It was cut "
                "short, or delta-lambda × nsteps is not ±1. Finish the run, or give its ends with --lambdas."
            )


def _trend(values: Array) -> float:
    """The slope of `values` along the rows, in standard errors, up to ±10."""
    places = np.linspace(-1, 1, len(values))
    if len(values) < 5 or np.ptp(values) == 0:
        return 0.0
    fit = legendre.legfit(places, values, min(len(values) // 4, 4))
    rest = values - legendre.legval(places, fit)
    error = math.sqrt(3 * float(rest.var()) * correlation(rest).cautious / len(values))
    return float(np.clip(fit[1] / max(error, 1e-300), -10, 10))


def check_moving(files: Sequence[WorkFile]) -> None:
    """Refuses files whose header fits a window at λ = 1 as well as a switch from there, unless dH/dλ clearly moves."""
    trends = {file.name: file.trend for file in files if file.trend is not None}
    values = np.array(list(trends.values()))
    if trends and abs(values.mean()) * math.sqrt(len(values)) < 6 * max(values.std(), 1):
        raise InputError(
            f"{next(iter(trends))} is a window: its subtitle says that λ stands at 1, and dH/dλ shows no trend. "
            f"{_WINDOW} If they are switches with a negative delta-lambda, from an old release, give --lambdas."
        )
