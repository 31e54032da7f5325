"""Wall time and peak memory of `neuralfe analyze` on large text files, start-up included."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np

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


def measure(label: str, forward: Path, reverse: Path, status: int = 0) -> float:
    """Print one run's cost, and return its seconds of CPU."""
    words = ["analyze", "--forward", str(forward), "--reverse", str(reverse), "--unit", "kT"]
    start = time.perf_counter()
    quiet = subprocess.DEVNULL
    process = subprocess.Popen([sys.executable, "-m", "neuralfe", *words], stdout=quiet, stderr=quiet)
    _, ending, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(ending)
    if process.returncode != status:
        raise click.ClickException(f"{label}: the exit status is {process.returncode}, not {status}.")
    cpu, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"{label:34}{time.perf_counter() - start:7.1f} s wall{cpu:7.1f} s CPU{megabytes:7.0f} MB", flush=True)
    return cpu


@click.command(help=__doc__)
@click.option("--values", default=1_000_000, show_default=True, help="In each direction.")
def main(values: int) -> None:
    generator = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "forward.txt"), Path(folder, "reverse.txt")
        seconds = []
        for form, count in [*((form, values) for form in FORMS), ("one column", 10 * values)]:
            for path in files:
                write(path, form, count, generator)
            seconds.append(measure(f"{form}, {count:,} a side", *files))
        print(f"Ten times the values cost {seconds[-1] / seconds[0]:.1f} times the CPU.")
        files[0].write_bytes(b"1\n" * 30_000_000)
        measure("refusal of 30,000,000", *files, status=2)


if __name__ == "__main__":
    main()
