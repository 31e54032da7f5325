"""The work of a MOVINGRESTRAINT in PLUMED's COLVAR."""

import re

import numpy as np

from neuralfe.errors import InputError
from neuralfe.files.work.header import stated_temperature, stated_units
from neuralfe.files.work.source import Text
from neuralfe.files.work.traces import Rows, summed
from neuralfe.files.work.values import Request, WorkFile, choose_column, quoted
from neuralfe.result import Array

_FIELDS = re.compile(r"\s*#![\s,;]*FIELDS[\s,;]")


def is_colvar(text: Text) -> bool:
    return any(_FIELDS.match(line) for _, line in text.comments)


def read_colvar(text: Text, request: Request) -> WorkFile:
    """The work that the moving restraints have summed: `label.work`, and `label.x_work` for each variable x."""
    request.allow(text.name, "PLUMED's COLVAR")
    number, line = next(pair for pair in text.comments if _FIELDS.match(pair[1]))
    names = re.findall(r"[^\s,;]+", line.split("FIELDS", 1)[1])
    labels = list(dict.fromkeys(name.partition(".")[0] for name in names if re.fullmatch(r".+\.(?:.+_)?work", name)))
    # Other biases have a total too, but only a moving restraint has parts.
    if request.column is None and (
        len(labels) == 1 or (labels and all(_fields(names, one, "_work") for one in labels))
    ):
        single = None
    else:
        if request.column is None and not any("work" in name.lower() for name in names):
            raise InputError(
                f"{text.place(number)}: no field holds work. Have PLUMED print the MOVINGRESTRAINT's label.*; a run "
                "with a fixed restraint or with metadynamics is no switch."
            )
        single = names[choose_column(text.place(number), names, [], request)]
        labels = [single.partition(".")[0]]
        single = None if single.endswith(".work") else single
    if len(names) < 2:
        raise InputError(f"{text.place(number)}: there is no field beside the time. Have PLUMED print the work.")
    used = [name for label in labels for end in (".work", "_work", "_cntr") for name in _fields(names, label, end)]
    used = list(dict.fromkeys([names[0], *used, *([single] if single else [])]))
    field = dict(zip(used, Rows.of_program(text, request, len(names)).read(list(map(names.index, used))), strict=True))
    if again := [later for later, line in text.comments if later > text.head[0][0] and _FIELDS.match(line)]:
        raise InputError(
            f"{text.place(again[0])}: a second FIELDS line shows a restart, after which the work may count from zero "
            "again. If it does not, remove that line; otherwise give the total work in a table."
        )
    terms = [single] if single else [name for label in labels for name in _terms(text.name, field, label)]
    work = np.sum([field[name] for name in terms], axis=0)
    centres = [name for name in used if name.endswith("_cntr") and np.ptp(field[name])]
    at, axis = (field[centres[0]], centres[0]) if len(centres) == 1 else (None, "time")
    trace = summed(field[names[0]], work[:, None], at, axis)
    remarks = [line for number, line in text.comments if number < text.head[0][0] and "#!" not in line]
    return WorkFile(
        name=text.name,
        values=work[-1:].copy(),
        account=f"the last {' + '.join(map(quoted, terms))} after a time of {trace.duration:g}",
        units=stated_units(text.name, "", remarks),
        temperature=stated_temperature(text.name, remarks),
        trace=trace,
    )


def _fields(names: list[str], label: str, ending: str) -> list[str]:
    return [name for name in names if name.startswith(f"{label}.") and name.endswith(ending)]


def _terms(name: str, field: dict[str, Array], label: str) -> list[str]:
    """The fields that add up to one restraint's work.

    With VERSE=U or L, the total leaves out each variable whose wall is not touched at that step, with all its work so
    far. The variable's own field keeps it.
    """
    parts, total = _fields(list(field), label, "_work"), field.get(f"{label}.work")
    whole = bool(parts) and all(
        f"{centre.removesuffix('_cntr')}_work" in parts for centre in _fields(list(field), label, "_cntr")
    )
    if total is None and whole:
        return parts
    if total is not None:
        if parts and len(parts) <= 6:
            subsets = (np.arange(2 ** len(parts))[:, None] >> np.arange(len(parts))) & 1
            rows = slice(None, None, len(total) // 10_000 + 1)
            with np.errstate(invalid="ignore"):
                sums = subsets @ np.array([field[part][rows] for part in parts])
            fits = np.isclose(sums, total[rows], rtol=1e-3, atol=2e-3)
            if whole and fits.any(0).all():
                return [f"{label}.work"] if np.allclose(sums[-1], total[rows], rtol=1e-5, atol=1e-5) else parts
        elif whole:
            return parts
        started = total[(total != 0).argmax() :]
        if started[-1] != 0 and not _drops_out(started):
            return [f"{label}.work"]
    seen = "is missing" if total is None else "jumps or falls to zero, as with VERSE=U or L, where it is not the work"
    raise InputError(
        f"{name}: the total {quoted(label + '.work')} {seen}, and not every variable's own work is there. Have PLUMED "
        f"print {quoted(label + '.*')}."
    )


def _drops_out(total: Array) -> bool:
    """Whether the total loses all its work so far, or one variable's, in a single step."""
    if len(total) < 2 or np.isinf(total).any():
        return False
    steps = np.abs(np.diff(total))
    around = np.pad(steps, 1, mode="reflect") if len(steps) > 1 else np.repeat(steps, 3)
    usual = np.maximum(np.maximum(around[:-2], around[2:]), np.quantile(steps[steps > 0], 0.9) if steps.any() else 0)
    return bool(((steps > 0.01) & ((total[1:] == 0) | (steps > 6 * usual))).any())
