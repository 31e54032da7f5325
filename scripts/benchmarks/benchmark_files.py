"""CPU time and peak memory of `neuralfe analyze` on large text files, start-up included."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np
from result_tables import save_table

FORMS = {
    "one column": ("", lambda index, work: f"{work!r}\n"),
    "pmx": ("", lambda index, work: f"water/stateA/run1/transitions/dhdl{index}.xvg {work!r}\n"),
    "quoted CSV": ("run,work\n", lambda index, work: f'"{index}",{work!r}\n'),
    "decimal commas": ("run;work\n", lambda index, work: f"{index};{work:.8f}\n".replace(".", ",")),
}


def write(path: Path, form: str, count: int, generator: np.random.Generator) -> None:
    header, row = FORMS[form]
    with path.open("w") as file:
        file.write(header)
        for first in range(0, count, 100_000):
            works = generator.normal(2, 2, min(count - first, 100_000)).tolist()
            file.writelines(row(index, work) for index, work in enumerate(works, first))


def measure(label: str, forward: Path, reverse: Path, status: int = 0) -> list[str]:
    """One row of the table."""
    words = ["analyze", "--forward", str(forward), "--reverse", str(reverse), "--unit", "kT"]
    quiet = subprocess.DEVNULL
    process = subprocess.Popen([sys.executable, "-m", "neuralfe", *words], stdout=quiet, stderr=quiet)
    _, ending, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(ending)
    if process.returncode != status:
        raise click.ClickException(f"{label}: the exit status is {process.returncode}, not {status}.")
    cpu, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return [label, f"{cpu:.1f}", f"{megabytes:,.0f}"]


@click.command(help=__doc__)
@click.option("--values", default=1_000_000, show_default=True, help="In each direction.")
def main(values: int) -> None:
    generator = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "forward.txt"), Path(folder, "reverse.txt")
        rows = []
        for form, count in [*((form, values) for form in FORMS), ("one column", 10 * values)]:
            for path in files:
                write(path, form, count, generator)
            rows.append(measure(f"{form}, {count:,} a side", *files))
        files[0].write_bytes(b"1\n" * 30_000_000)
        rows.append(measure("refusal of 30,000,000", *files, status=2))
    columns, note = ["text", "CPU seconds", "peak MB"], "One core, CPU seconds, on a loaded machine; start-up included."
    save_table("analyze_files", "`neuralfe analyze` on large files", columns, rows, note=note)


if __name__ == "__main__":
    main()
