"""Jobs beside a busy process, with PyTorch's threads left alone, fitted to the load, and cut to the cores left over."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

import torch
from result_tables import save_table

import neuralfe as nfe
from neuralfe.catalog import built_in
from neuralfe.runtime import threads

JOBS = {"anneal": "phi4-ladder", "free_energy": "many-well-32"}


@contextmanager
def busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


@contextmanager
def fixed_threads(count: int) -> Iterator[None]:
    """Takes the place of the outermost call, so that the library leaves the threads alone."""
    own = torch.get_num_threads()
    with threads._outermost:
        torch.set_num_threads(count)
        yield
        torch.set_num_threads(own)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--seconds", type=float, default=10.0)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--note", default="")
    options = parser.parse_args()
    own = torch.get_num_threads()
    if own < 2:
        sys.exit("PyTorch has one thread here, so there is nothing to compare. Unset OMP_NUM_THREADS.")
    settings = {
        f"{own}, left alone": lambda: fixed_threads(own),
        "fitted to the load": lambda: threads.free_cores(timed=True),
        f"{own - 1}, set by hand": lambda: fixed_threads(own - 1),
    }
    rows, load = [], os.getloadavg()[0]
    with busy_process():
        for method in options.methods:
            name = JOBS[method]
            system, runs = built_in(name).system, {label: [] for label in settings}
            for seed in range(options.seeds):
                for label, setting in settings.items():  # In turns, so that all meet the same load.
                    began = time.monotonic()
                    with setting():
                        result = getattr(nfe, method)(system, seconds=options.seconds, seed=seed)
                    runs[label].append((time.monotonic() - began, result.energy_evaluations, result.stderr))
            for label, found in runs.items():
                seconds, evaluations, errors = zip(*found, strict=True)
                figures = f"{max(seconds):.1f}", f"{median(evaluations):,.0f}", f"{median(errors):.2g}"
                rows.append([f"`{method}`, {name}", label, *figures])
    save_table(
        "shared_machine",
        f"Jobs of {options.seconds:g} s beside a busy process",
        ["job", "threads", "longest wall time, s", "evaluations", "standard error, kT"],
        rows,
        note=f"Medians of {options.seeds} seeds. The load average was {load:.1f} beforehand. {options.note}".strip(),
    )


if __name__ == "__main__":
    main()
