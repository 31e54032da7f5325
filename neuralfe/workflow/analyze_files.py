"""ΔF from work files."""

import dataclasses
from collections.abc import Callable, Sequence

from neuralfe.errors import InputError, positive
from neuralfe.files.units import beta_in, unit_named
from neuralfe.files.work import collect
from neuralfe.files.work.values import Request, WorkFile
from neuralfe.result import Result
from neuralfe.workflow.analyze import analyze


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
    report: Callable[[str], None] = lambda _: None,
) -> Result:
    """What `neuralfe analyze` does; the keywords are its options. `report` is told how each file was read."""
    if not (forward or reverse):
        raise InputError("There are no work files. Name them with --forward, --reverse or both.")
    if not reverse and (reverse_negated or reverse_column is not None):
        raise InputError("--reverse-negated and --reverse-column describe reverse files. Name those with --reverse.")
    unit = None if unit is None else unit_named(unit)
    temperature = None if temperature is None else positive("--temperature", temperature, "Give it in kelvin.")
    duration = None if duration is None else positive("--duration", duration)

    there = collect.read_files(forward, Request("forward", column, decimal_comma))
    back = collect.read_files(reverse, Request("reverse", reverse_column or column, decimal_comma))
    files = there + back
    collect.check_whole(files, duration)
    unit, temperature = collect.common_unit(files, unit), collect.common_temperature(files, temperature)
    result = analyze(*collect.signed_work(there, back, reverse_negated), beta=beta_in(unit, temperature))

    for line in *_accounts("forward", there), *_accounts("reverse", back):
        report(line)
    warnings = [warning for file in files for warning in file.warnings]
    if reverse_negated and any(file.over_lambda for file in back):
        report("--reverse-negated is not applied to dH/dλ traces: the way that λ ran sets their sign.")
    if duration is None and len(traces := [file for file in files if file.duration is not None]) == 1:
        warnings.append(
            f"{traces[0].name} lasts {traces[0].duration:g}, and there is no other trace to compare it with. If it was "
            "cut short, its work is wrong. Give the planned length with --duration."
        )
    return dataclasses.replace(
        result,
        unit=unit,
        warnings=(*result.warnings, *warnings),
        diagnostics={**result.diagnostics, "temperature": temperature},
    )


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
