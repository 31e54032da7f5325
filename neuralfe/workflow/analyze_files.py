"""ΔF from work files."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from neuralfe.diagnostics.traces import mirror_fault, sparse_rows_fault
from neuralfe.errors import InputError, one_of, positive
from neuralfe.files.units import beta_in, unit_named
from neuralfe.files.work import collect
from neuralfe.files.work.gromacs import unstated_start
from neuralfe.files.work.values import Request, Trace, WorkFile
from neuralfe.result import Result
from neuralfe.workflow.analyze import analyze
from neuralfe.workflow.analyze_profile import with_profile


def analyze_files(
    forward: Sequence[str],
    reverse: Sequence[str] = (),
    *,
    unit: str | None = None,
    temperature: float | None = None,
    reverse_negated: bool = False,
    column: str | None = None,
    reverse_column: str | None = None,
    decimal_comma: bool = False,
    duration: float | None = None,
    paired: bool | None = None,
    pull_rate: str | float | None = None,
    lambdas: str | None = None,
    lambda_column: str | None = None,
    paths_in: str | None = None,
    scale: float | None = None,
    report: Callable[[str], None] = lambda _: None,
) -> Result:
    """What `neuralfe analyze` does; the keywords are its options. `report` is told how each file was read."""
    if not (forward or reverse):
        raise InputError("There are no work files. Name them with --forward, --reverse or both.")
    if not reverse and (reverse_negated or reverse_column is not None):
        raise InputError("--reverse-negated and --reverse-column describe reverse files. Name those with --reverse.")
    if scale is not None and not 0 < abs(scale) < math.inf:
        raise InputError(f"--scale is {scale!r}; it must be a finite number other than 0.")
    unit = None if unit is None else unit_named(unit)
    temperature = None if temperature is None else positive("--temperature", temperature, "Give it in kelvin.")
    request = Request(
        column=column,
        decimal_comma=decimal_comma,
        lambda_column=lambda_column,
        lambdas=None if lambdas is None else _lambdas(lambdas),
        pull_rate=None if pull_rate is None else _rates(str(pull_rate)),
        paths_in=None if paths_in is None else one_of("--paths-in", paths_in, ("rows", "columns")),
        duration=None if duration is None else positive("--duration", duration),
        scale=scale,
    )
    there = collect.read_files(forward, request)
    back = collect.read_files(
        reverse, dataclasses.replace(request, direction="reverse", column=reverse_column or column)
    )
    files = there + back
    collect.check_whole(files, request.duration)
    unit, temperature = collect.common_unit(files, unit), collect.common_temperature(files, temperature)
    there, back = collect.signed(there, back, reverse_negated, scale or 1.0)
    trace = collect.joined_trace(there or back)
    opposite = collect.joined_trace(back, 1 - trace.fraction[::-1]) if trace and there else None
    works = [np.concatenate([file.values for file in side]) if side else None for side in (there, back)]
    result = analyze(*works, beta=beta_in(unit, temperature), paired=paired)
    if trace is not None and (opposite is not None or not (there and back)):
        result = _along_the_way(result, trace, opposite)

    for line in *_accounts("forward", there), *_accounts("reverse", back):
        report(line)
    warnings = list(dict.fromkeys(warning for file in files for warning in file.warnings))
    warnings += unstated_start(there, "forward") or unstated_start(back, "reverse")
    if reverse_negated and any(file.over_lambda for file in back):
        report("--reverse-negated is not applied to dH/dλ traces: the way that λ ran sets their sign.")
    lengths = [(file.name, file.trace.duration) for file in files if file.trace and len(file.values) == 1]
    if duration is None and len(lengths) == 1:
        warnings.append(
            f"{lengths[0][0]} lasts {lengths[0][1]:g}, and there is no other trace to compare it with. If it was cut "
            "short, its work is wrong. Give the planned length with --duration."
        )
    return dataclasses.replace(
        result,
        unit=unit,
        warnings=(*result.warnings, *warnings),
        diagnostics={**result.diagnostics, "temperature": temperature},
    )


def _along_the_way(result: Result, trace: Trace, opposite: Trace | None) -> Result:
    """`result` with the checks that need the traces, and with their profile."""
    beta, faults = result.diagnostics["beta"], {}
    if opposite is None and trace.noise is not None:
        faults["sparse rows"] = sparse_rows_fault(beta * trace.work[-1], beta * trace.noise, beta * result.stderr)
    # A position that both directions count from the same start is a time, or each one's own measure of progress.
    if opposite and trace.at is not None and opposite.at is not None and not np.allclose(trace.at, opposite.at):
        faults["protocols differ"] = mirror_fault(trace.at, opposite.at, trace.slack + opposite.slack, trace.axis)
    found = {name: warning for name, warning in faults.items() if warning}
    result = dataclasses.replace(
        result,
        reliable=result.reliable and not found,
        warnings=(*found.values(), *result.warnings),
        diagnostics=result.diagnostics | {"failed": [*found, *result.diagnostics["failed"]], "axis": trace.axis},
    )
    at = trace.fraction * trace.whole_time if trace.at is None else trace.at
    return with_profile(result, at, trace.work, None if opposite is None else opposite.work)


def _numbers(option: str, text: str, units: str, example: str) -> list[tuple[float, str]]:
    found = [
        re.fullmatch(rf"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{{1,2}})?)({units})", word, re.IGNORECASE)
        for word in re.findall(r"[^\s,]+", text.replace("−", "-"))
    ]
    if not found or not all(found):
        raise InputError(f"{option} is {text!r}; give numbers with commas between them, such as {example}.")
    return [(float(one[1]), one[2].lower()) for one in found if one]


def _rates(text: str) -> tuple[tuple[float, str], ...]:
    rates = _numbers("--pull-rate", text, "|deg|rad|nm", "0.01, or 0.01,0 for two springs")
    if not any(rate for rate, _ in rates):
        raise InputError(
            "--pull-rate is 0: a spring that stands still does no work. For umbrella windows, use gmx wham."
        )
    return tuple(rates)


def _lambdas(text: str) -> tuple[float, ...]:
    values = tuple(value for value, _ in _numbers("--lambdas", text, "", "0,1"))
    if values[0] == values[-1]:
        raise InputError(f"--lambdas is {text!r}; give the λ at which the forward runs start and end, such as 0,1.")
    return values


def _accounts(direction: str, files: Sequence[WorkFile]) -> list[str]:
    """One line for each group of files that were read alike."""
    alike: dict[str, list[WorkFile]] = {}
    for file in files:
        alike.setdefault(file.account, []).append(file)
    return [
        f"Read {sum(len(file.values) for file in group):,} {direction} value(s) from {group[0].name}"
        f"{f' and {len(group) - 1:,} more' if len(group) > 1 else ''}: {account}."
        for account, group in alike.items()
    ]
