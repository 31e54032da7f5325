"""Accuracy per second on states of hundreds to thousands of coordinates, against two kinds of annealing.

    python scripts/benchmarks/large_states.py listed --out rows.jsonl --methods neuralfe plain smc --plain PLAIN.py
    python scripts/benchmarks/large_states.py random --out rows.jsonl --states STATES.py --seeds 0 1 2 --sizes 300 1000
    python scripts/benchmarks/large_states.py single --out rows.jsonl --posteriors POSTERIORS.py
    python scripts/benchmarks/large_states.py report --out rows.jsonl

PLAIN.py is a classical annealer: `log_z(energy, start, seconds, box)` returns a value and its error, and its `warm_up`
gives `smc` (pip install blackjax) a Gaussian to start from. STATES.py is as in calibration.py, with `draw(seed, size)`.
POSTERIORS.py has `pines()` and `radon(slopes)`, which return a `State`, its ln Z and the error of that. Runs that the
file already holds are skipped. Give each process one core.
"""

import argparse
import math
import resource
import runpy
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from large_models import LISTED, OTHERS
from result_tables import append_row, read_rows, save_table, short

import neuralfe as nfe

Jobs = Iterator[tuple[dict, Callable[[], dict]]]  # What names a run, and what makes it.
SECONDS = 60.0


def ours(state: nfe.State, exact: float, seconds: float, seed: int) -> dict:
    result = nfe.free_energy(state, seconds=seconds, seed=seed)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"value": result.log_z, "stderr": result.stderr, "reliable": result.reliable, "exact": exact, "gb": memory}


def listed(options: argparse.Namespace) -> Jobs:
    def run(name: str, method: str, seed: int) -> dict:
        target = LISTED[name]
        if method == "neuralfe":
            return ours(target.state(), target.log_z, SECONDS, seed)
        plain = runpy.run_path(str(options.plain))
        torch.manual_seed(seed)
        if method == "plain":
            value, stderr = plain["log_z"](target.energy, target.start, SECONDS, box=target.box)
            return {"value": value, "stderr": stderr, "exact": target.log_z}
        from large_smc import tempered_smc

        return {"value": tempered_smc(target, plain, SECONDS, seed), "exact": target.log_z}

    for seed in options.seeds:
        for name in options.names or LISTED:
            for method in options.methods:
                yield {"name": name, "method": method, "seed": seed}, partial(run, name, method, seed)


def random(options: argparse.Namespace) -> Jobs:
    def run(seed: int, size: int) -> dict:
        case = runpy.run_path(str(options.states))["draw"](seed, size)
        state = nfe.State(case.energy, start=case.start, **case.keywords)
        return ours(state, case.log_z, SECONDS, seed) | {"about": case.about}

    for seed in options.seeds:
        for size in options.sizes:
            yield {"size": size, "seed": seed}, partial(run, seed, size)


def single(options: argparse.Namespace) -> Jobs:
    def posterior(name: str, *arguments: bool) -> tuple[nfe.State, float]:
        return runpy.run_path(str(options.posteriors))[name](*arguments)[:2]

    def own(name: str) -> tuple[nfe.State, float]:
        return OTHERS[name].state(), OTHERS[name].log_z

    def gaussian(size: int) -> tuple[nfe.State, float]:
        return nfe.State(lambda x: x.square().sum(-1) / 2, start=torch.zeros(size)), size / 2 * math.log(2 * math.pi)

    cases = {
        "springs": (partial(own, "springs"), 20),
        "radon": (partial(posterior, "radon", True), 30),
        "cox": (partial(posterior, "pines"), 60),
        "gaussian-5000": (partial(gaussian, 5000), 8),
        "gaussian-50000": (partial(gaussian, 50_000), 8),
        **{name: (partial(own, name), 60) for name in ("gauge-field", "stiff-chain", "coulomb-cluster")},
        "long-ladder": (partial(own, "long-ladder"), 300),
    }
    for seed in options.seeds:
        for name in options.names or cases:
            build, seconds = cases[name]
            yield {"name": name, "seed": seed, "budget": seconds}, lambda b=build, t=seconds, s=seed: ours(*b(), t, s)


def rms(values: list[float]) -> float:
    return math.sqrt(statistics.fmean(value**2 for value in values)) if values else math.nan


def against_peers(rows: list[dict]) -> None:
    """Without an exact value, the mean of our own runs stands for it."""
    table, ratios = [], []
    for name in LISTED:
        own, plain, smc = (
            [r for r in rows if (r["name"], r["method"]) == (name, m)] for m in ("neuralfe", "plain", "smc")
        )
        known = not math.isnan(own[0]["exact"])
        exact = own[0]["exact"] if known else statistics.fmean(row["value"] for row in own)
        error, theirs = (rms([row["stderr"] for row in runs]) for runs in (own, plain))
        right = all(abs(row["value"] - exact) < 4 * math.hypot(row["stderr"], 0 if known else error) for row in plain)
        ratios += [(theirs / error) ** 2] * right
        off = [short(rms([row["value"] - exact for row in runs])) for runs in (own, plain, smc)]
        sound = f"{sum(row['reliable'] for row in own)} of {len(own)}"
        ratio = short((theirs / error) ** 2) if right else "it is wrong"
        table.append(
            [name, LISTED[name].start.numel(), sound, short(error), off[0], short(theirs), off[1], ratio, off[2]]
        )
    columns = [
        "state",
        "size",
        "reliable",
        "our error bar",
        "we are off by",
        "plain annealing's error bar",
        "it is off by",
    ]
    note = (
        f"In kT, after {SECONDS:g} s of one core; root mean squares over all seeds, flagged or not. The ratio is "
        f"{short(statistics.geometric_mean(ratios))} in the geometric mean, which leaves out the states where plain "
        "annealing is wrong. The square φ⁴ lattices have no exact value, and are measured from the mean of our "
        "runs. SMC is BlackJAX's tempered one, from a fitted Gaussian."
    )
    save_table(
        "large_listed", "Against annealing", [*columns, "its variance over ours", "SMC is off by"], table, note=note
    )


def report(options: argparse.Namespace) -> None:
    rows = {kind: [row for row in read_rows([options.out]) if row["kind"] == kind] for kind in JOBS}
    against_peers(rows["listed"])
    table = []
    for size in sorted({row["size"] for row in rows["random"]}):
        runs = [row for row in rows["random"] if row["size"] == size]
        sound = [row for row in runs if row["reliable"]]
        wrong = sum(abs(row["value"] - row["exact"]) > 4 * row["stderr"] for row in sound)
        table.append([size, len(runs), len(sound), wrong, f"{statistics.median(row['stderr'] for row in sound):.1g}"])
    columns = ["size", "states", "reliable", "of those, over 4 errors off", "their median error"]
    note = "No change was fitted to these seeds. Most of the flagged are networks of funnels."
    save_table("large_random", f"Random large states, {SECONDS:g} s each", columns, table, note=note)
    others(rows["single"])


def others(rows: list[dict]) -> None:
    table = []
    for name in dict.fromkeys(row["name"] for row in rows):
        runs = [row for row in rows if row["name"] == name]
        times = f"{max(row['seconds'] for row in runs):.1f} of {runs[0]['budget']}"
        found = (
            f"{row['value'] - row['exact']:+.2g} ± {row['stderr']:.2g}{'' if row['reliable'] else ' (flagged)'}"
            for row in runs
        )
        table.append([name, times, "; ".join(found), f"{max(row['gb'] for row in runs):.1f}"])
    note = "The reference of the Cox process is itself only good to ± 0.05. Memory is the process's peak so far."
    save_table(
        "large_single", "Other large states", ["state", "seconds", "off by, seed by seed", "GB"], table, note=note
    )


JOBS = {job.__name__: job for job in (listed, random, single)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=[*JOBS, "report"])
    parser.add_argument("--out", type=Path, required=True, help="a JSON-lines file")
    parser.add_argument("--methods", nargs="+", choices=["neuralfe", "plain", "smc"], default=["neuralfe"])
    parser.add_argument("--names", nargs="+")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--sizes", nargs="+", type=int, default=[300, 1000])
    for name in ("plain", "states", "posteriors"):
        parser.add_argument(f"--{name}", type=Path)
    options = parser.parse_args()
    if options.job == "report":
        return report(options)
    options.out.touch()
    for key, run in JOBS[options.job](options):
        key, began = {"kind": options.job} | key, time.perf_counter()
        if not any(key.items() <= row.items() for row in read_rows([options.out])):
            append_row(options.out, key | run() | {"seconds": round(time.perf_counter() - began, 1)})


if __name__ == "__main__":
    main()
