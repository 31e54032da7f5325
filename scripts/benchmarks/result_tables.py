"""Saves a table of measured figures in scripts/results/, from which the page of benchmarks is generated."""

import json
import os
import platform
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parents[1]


def read_rows(files: Iterable[Path]) -> list[dict]:
    """Of single runs, from JSON-lines files."""
    return [json.loads(line) for file in files for line in file.read_text(encoding="utf-8").splitlines() if line]


def append_row(file: Path, row: dict) -> None:
    with file.open("a", encoding="utf-8") as lines:
        print(json.dumps(row, ensure_ascii=False), file=lines)


def short(value: float) -> str:
    """To two digits."""
    return f"{float(f'{value:.2g}'):,.10g}"


def save_table(
    name: str,
    title: str,
    columns: Sequence[str],
    rows: Iterable[Sequence[object]],
    *,
    note: str = "",
    command: str | None = None,
    hardware: str | None = None,
) -> None:
    """Writes results/<name>.json and prints the table. `command` and `hardware` default to those of this process."""
    cells = [[str(cell) for cell in row] for row in rows]
    if any(len(row) != len(columns) for row in cells):
        raise ValueError(f"Every row of {name} needs {len(columns)} cells, one for each column.")
    table = {
        "title": title,
        "command": command or _command(),
        "hardware": hardware or _hardware(),
        "note": note,
        "columns": list(columns),
        "rows": cells,
    }
    path = SCRIPTS / "results" / f"{name}.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(table, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    print(title, "", *(f"| {' | '.join(row)} |" for row in [columns, ["---"] * len(columns), *cells]), "", sep="\n")


def _command() -> str:
    """The command line less its note, with absolute paths cut to their last part: they mean nothing elsewhere."""
    words = [word for before, word in pairwise(sys.argv) if "--note" not in (before, word)]
    script = os.path.relpath(Path(sys.argv[0]).resolve(), SCRIPTS.parent)
    return shlex.join(["python", script, *(Path(word).name if os.path.isabs(word) else word for word in words)])


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*:\s*(.+)", info.read_text()) if info.exists() else None
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"
