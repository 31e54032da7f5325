"""The learned control in many dimensions, and on rare events. Give it one core.

    python scripts/benchmarks/control.py run turned-wells-20 --out runs.jsonl --seeds 0 1 2 3 4
    python scripts/benchmarks/control.py report runs.jsonl

A run that the file already holds is skipped.
"""

import argparse
import math
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from statistics import median

import torch
from result_tables import append_row, read_rows, save_table
from torch import Tensor

import neuralfe as nfe
from neuralfe.catalog import built_in
from neuralfe.samplers.general_basis import Polynomials

# The methods, the steps and the seconds.
CASES = {
    "turned-wells-20": (("cross-entropy", "phi", "log-variance"), 64, 60),
    "turned-wells-50": (("cross-entropy",), 128, 300),
    "ring-20": (("log-variance",), 64, 60),
    "steered-well": (("free_energy",), 100, 60),
    "steered-wells-10": (("free_energy",), 100, 60),
    "crossing": (("free_energy", "splitting"), 200, 60),
}
PATHS, PARTICLES, KILLED = 10_000, 5000, 0.5
SPEED = 3.2  # The best of those tried. At 2.6 the score kills paths that matter, and the chance comes out 10% low.


def figures(result: nfe.Result, exact: float) -> dict:
    beta = result.diagnostics["beta"]
    found = {"error": (result.delta_f - exact) * beta, "stderr": result.stderr * beta, "sd": result.weight_sd}
    return found | {"reliable": result.reliable}


def trained(name: str, objective: str, seed: int) -> Iterator[tuple[str, dict]]:
    """For the ring, also the ansatz, which borrows the network's start."""
    entry, (_, steps, seconds) = built_in(name), CASES[name]
    sampler = nfe.train(entry.system, kind="physical", objective=objective, steps=steps, seconds=seconds, seed=seed)
    yield objective, figures(nfe.estimate(sampler, paths=PATHS, seed=seed), entry.exact)
    if name == "ring-20":
        with torch.no_grad():
            x = nfe.simulate(entry.system, sampler.control, paths=256, steps=steps, start=sampler.start_map, seed=0).x
        basis, options = Polynomials(entry.system, x.flatten(0, 1)), {"paths": 3000, "iterations": 5, "seed": seed}
        fit = nfe.fit_ansatz(entry.system, basis, steps=steps, start_map=sampler.start_map, **options)
        yield (
            "ansatz, from the network's start",
            figures(nfe.estimate(fit.sampler, paths=PATHS, seed=seed), entry.exact),
        )


@torch.no_grad()
def split_once(system: nfe.PathFunctional, generator: torch.Generator) -> float:
    """Adaptive multilevel splitting (Bréhier, Gazeau, Goudenège, Lelièvre and Rousset, Ann. Appl. Probab. 26, 3559).

    The score is the height of x above the start, but 0 where the rest of the way would take over SPEED in a duration.
    """
    steps, dt = system.steps, system.duration / system.steps
    x, sd = system.examples[0].expand(steps + 1, PARTICLES).clone(), math.sqrt(2 * dt / system.beta)
    lateness = torch.linspace(0, 1, steps + 1)[:, None]

    def run_on(paths: Tensor, first: Tensor) -> Tensor:
        noise = torch.randn(paths.shape, generator=generator)
        for k in range(int(first.min()), steps):
            here = paths[k]
            moved = torch.where(here >= 1, here, here - 4 * dt * here * (here * here - 1) + sd * noise[k])
            paths[k + 1] = torch.where(k >= first, moved, paths[k + 1])
        return paths

    x, log_chance = run_on(x, torch.zeros(PARTICLES)), 0.0
    while True:
        scores = torch.where(x >= 1, 3.0, (x + 1) * (x >= 1 - (1 - lateness) * SPEED))
        level = scores.amax(0).quantile(KILLED)
        if level >= 3 or not (alive := scores.amax(0) > level).any():
            return math.exp(log_chance) * float((x[-1] >= 1).double().mean())
        log_chance += math.log(alive.double().mean())
        parents = torch.multinomial(alive.float(), int((~alive).sum()), True, generator=generator)
        x[:, ~alive] = run_on(x[:, parents], (scores[:, parents] > level).int().argmax(0))


def splitting(name: str, seed: int) -> dict:
    entry, began, chances = built_in(name), time.perf_counter(), []
    generator = torch.Generator().manual_seed(seed)
    while time.perf_counter() - began < CASES[name][2]:
        chances.append(split_once(entry.system, generator))
    mean, sd = (float(reduce(torch.tensor(chances).double())) for reduce in (torch.mean, torch.std))
    error = -math.log(mean) - entry.exact * entry.system.beta
    return {"error": error, "stderr": sd / mean / math.sqrt(len(chances)), "sd": None, "reliable": None}


def run(options: argparse.Namespace) -> None:
    options.out.touch()
    for seed, name in product(options.seeds, options.names):
        for method in options.methods or CASES[name][0]:
            key = {"system": name, "method": method, "seed": seed}
            if any(key.items() <= row.items() for row in read_rows([options.out])):
                continue
            if method == "free_energy":
                result = nfe.free_energy(built_in(name).system, seconds=CASES[name][2], seed=seed)
                rows = iter([(method, figures(result, built_in(name).exact))])
            else:
                rows = iter([(method, splitting(name, seed))]) if method == "splitting" else trained(name, method, seed)
            for label, row in rows:
                append_row(options.out, key | {"method": label} | row)


def report(options: argparse.Namespace) -> None:
    groups: dict[tuple[str, str], list[dict]] = {}
    for row in sorted(read_rows(options.files), key=lambda row: list(CASES).index(row["system"])):
        groups.setdefault((row["system"], row["method"]), []).append(row)
    table = []
    for (name, method), rows in groups.items():
        sds, ours = [row["sd"] for row in rows], rows[0]["sd"] is not None
        table.append(
            [
                name,
                method,
                CASES[name][2] if "ansatz" not in method else "",
                len(rows),
                f"{min(sds):.3g} / {median(sds):.3g} / {max(sds):.3g}" if ours else "",
                f"{median(row['stderr'] for row in rows):.2g}",
                f"{max(abs(row['error']) / row['stderr'] for row in rows):.1f}",
                sum(row["reliable"] for row in rows) if ours else "",
            ]
        )
    columns = [
        "system",
        "method",
        "seconds",
        "seeds",
        "SD I/I, best / median / worst",
        "stderr, kT",
        "most errors off",
        "reliable",
    ]
    about = (
        f"One core. An objective's seconds are for training, and its error is that of {PATHS:,} paths afterwards. For "
        "`free_energy` and adaptive multilevel splitting they are the whole job. The ansatz has 28 functions."
    )
    save_table("control", "Many dimensions, and rare events", columns, table, note=f"{about} {options.note}".strip())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    runs = commands.add_parser("run", help="append runs to a file")
    runs.add_argument("names", nargs="+", choices=list(CASES))
    runs.add_argument("--out", type=Path, required=True, help="a JSON-lines file")
    runs.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    runs.add_argument("--methods", nargs="+", help="by default, all that the system has")
    runs.set_defaults(command=run)
    tables = commands.add_parser("report", help="write the table to scripts/results/")
    tables.add_argument("files", type=Path, nargs="+")
    tables.add_argument("--note", default="")
    tables.set_defaults(command=report)
    options = parser.parse_args()
    options.command(options)


if __name__ == "__main__":
    main()
