"""How time and memory grow, whether a second run compiles again, and what a second rank gains.

Every job is a process of its own. Run it with nothing else on the machine.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean

from result_tables import save_table

CHECKPOINT = Path(__file__).resolve().parents[2] / "checkpoints" / "example1"


def work(task: str, paths: int, steps: int) -> None:
    import neuralfe as nfe
    from neuralfe.catalog import built_in
    from neuralfe.catalog.coupled_physics import Phi4Ladder

    system, plain, estimate = built_in("example1").system, nfe.jarzynski, nfe.estimate
    began = time.perf_counter()
    if task == "jarzynski":
        result = plain(system, paths=paths, steps=steps, seed=0)
    elif task == "learned":  # For `paths` seconds, from the seed `steps`.
        result = nfe.free_energy(Phi4Ladder(length=240).state(), seconds=paths, seed=steps)
    else:
        result = estimate(nfe.load(CHECKPOINT, system), paths=paths, seed=0)
    seconds, megabytes = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if os.environ.get("RANK", "0") == "0":
        figures = {"compiled": result.diagnostics.get("compiled"), "paths": result.paths, "stderr": result.stderr}
        print(json.dumps({"seconds": seconds, "megabytes": megabytes, **figures}))


def job(task: str, paths: int, steps: int = 0, ranks: int = 1, **environment: str) -> dict[str, float]:
    torchrun = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]
    command = [sys.executable, *(torchrun if ranks > 1 else []), __file__, "--work", task, str(paths), str(steps)]
    return json.loads(subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True).stdout)


def growth() -> None:
    for compiled in "01":
        job("jarzynski", 200_000, 20, NEURALFE_COMPILE=compiled)
        sizes = [(200_000, 400), (2_000_000, 400), (200_000, 4000)]
        base, *larger = (job("jarzynski", *size, NEURALFE_COMPILE=compiled) for size in sizes)
        print(f"{'compiled' if base['compiled'] else 'eager'}: {base['seconds']:.1f} s, {base['megabytes']:.0f} MB")
        for name, run in zip(("paths", "steps"), larger, strict=True):
            time_ratio, memory_ratio = (run[key] / base[key] for key in ("seconds", "megabytes"))
            print(f"  ten times the {name}: time × {time_ratio:.2f}, peak memory × {memory_ratio:.2f}", flush=True)


def second_run() -> None:
    with tempfile.TemporaryDirectory() as cache:
        built: dict[Path, int] = {}
        for name in ("first", "second"):
            run = job("jarzynski", 100_000, 100, NEURALFE_COMPILE="1", TORCHINDUCTOR_CACHE_DIR=cache)
            before, built = built, {file: file.stat().st_mtime_ns for file in Path(cache).rglob("*.so")}
            new = len(built.items() - before.items())
            print(f"{name} run: {run['seconds']:.1f} s, {new} libraries built, compiled: {run['compiled']}", flush=True)


def two_ranks() -> None:
    """The least of three turns each, since a virtual machine's speed wanders."""
    turns = [job("estimate", 100_000_000, ranks=ranks, OMP_NUM_THREADS="1")["seconds"] for ranks in (1, 2) * 3]
    one, two = min(turns[::2]), min(turns[1::2])
    print(f"one rank of one thread: {one:.1f} s; two: {two:.1f} s, {one / two:.2f} times as fast")


def learned_ranks() -> None:
    """Bridge sampling for the same wall time. Each rank learns and samples alone, and their results are pooled."""
    runs = [[job("learned", 30, seed, ranks, OMP_NUM_THREADS="1") for seed in range(3)] for ranks in (1, 2)]
    one, two = (
        [fmean(run[key] ** power for run in own) for key, power in (("seconds", 1), ("paths", 1), ("stderr", 2))]
        for own in runs
    )
    rows = [[ranks, f"{row[0]:.1f}", f"{row[1]:,.0f}", f"{row[2] ** 0.5:.2g}"] for ranks, row in ((1, one), (2, two))]
    rows.append(
        [
            "gain",
            "",
            f"{two[1] / two[0] / (one[1] / one[0]):.2f}",
            f"{one[2] * one[0] / (two[2] * two[0]):.2f} in variance × time",
        ]
    )
    columns = ["ranks", "seconds", "draws", "standard error, kT"]
    note = "Means of three seeds. From run to run, the gain in draws lies between 1.5 and 2."
    save_table("ranks", "The φ⁴ ladder of 480 sites, under torchrun", columns, rows, note=note)


PARTS = {"growth": growth, "second-run": second_run, "ranks": two_ranks, "learned-ranks": learned_ranks}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--work", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        work(arguments.work[0], *map(int, arguments.work[1:]))
    else:
        for part in arguments.parts:
            PARTS[part]()
