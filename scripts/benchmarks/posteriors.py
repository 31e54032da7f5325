"""The evidence of published models: in a given time, and without gradients beside nautilus and dynesty.

    python scripts/benchmarks/posteriors.py timed galaxies planet --data DIR --out runs.jsonl --seeds 0 1 2
    python scripts/benchmarks/posteriors.py calls regression galaxies --data DIR --out runs.jsonl --seeds 0
    python scripts/benchmarks/posteriors.py slow --out runs.jsonl
    python scripts/benchmarks/posteriors.py report --out runs.jsonl

`calls` also takes the seed of a random state, with `--states` as in calibration.py. A run that the file already holds
is skipped. `timed` wants one core, and `slow` two.
"""

import argparse
import math
import runpy
import time
from itertools import product
from pathlib import Path
from statistics import geometric_mean, mean, median

import numpy as np
import torch
from coupled_peers import checked_posterior
from posterior_models import CUBES, LOG_Z, TIMED, Cube, schools_log_z
from result_tables import append_row, read_rows, save_table, short
from scipy import special

import neuralfe as nfe
from neuralfe.catalog.coupled import SUITE

PEERS, SLOW = ("nautilus", "dynesty"), 0.01


def figures(result: nfe.Result, log_z: float) -> dict:
    return {"error": result.log_z - log_z, "stderr": result.stderr, "reliable": result.reliable}


def timed(options: argparse.Namespace) -> None:
    for seed, name in product(options.seeds, options.names):
        if not find(options.out, kind="timed", model=name, seed=seed):
            (build, seconds), began = TIMED[name], time.perf_counter()
            posterior = build(options.data)
            result = nfe.free_energy(posterior, seconds=seconds - (time.perf_counter() - began), seed=seed)
            row = {"kind": "timed", "model": name, "seed": seed, "seconds": time.perf_counter() - began}
            append_row(options.out, row | figures(result, LOG_Z.get(name.split("-")[0]) or schools_log_z()))


def cube(name: str, options: argparse.Namespace) -> Cube:
    if name in CUBES:
        return CUBES[name](options.data)
    if name in SUITE:
        target, model = SUITE[name], checked_posterior(SUITE[name], np)
        return Cube(lambda x: float(model.log_likelihood(x)), model.from_unit, target.start.numel(), target.log_z)
    # A random state has no prior. It gets independent Gaussians 10 times as wide as it is, from a pilot with forces.
    case = runpy.run_path(str(options.states))["draw"](int(name))
    if case.keywords:
        raise SystemExit(f"State {name} has bounds or a box. Take another seed.")
    draws = nfe.free_energy(nfe.State(case.energy, start=case.start), evaluations=30_000, seed=0).draws(1000, 0)
    centre, scale = draws.mean(0), 10 * draws.std(0)

    def log_likelihood(x: np.ndarray) -> float:
        less_prior = (((x - centre) / scale) ** 2 / 2 + np.log(math.sqrt(2 * math.pi) * scale)).sum()
        return max(float(less_prior - case.energy(torch.from_numpy(x)[None])), -1e100)

    return Cube(log_likelihood, lambda u: centre + scale * special.ndtri(u), len(centre), case.log_z)


def nested(peer: str, model: Cube, seed: int, most: int) -> dict:
    """On its defaults, and to its own end, unless that takes over `most` calls."""
    periodic = list(model.periodic) or None
    if peer == "nautilus":
        from nautilus import Sampler

        sampler = Sampler(model.prior_transform, model.log_likelihood, n_dim=model.ndim, periodic=periodic, seed=seed)
        finished = sampler.run(n_like_max=most)
        return {"error": float(sampler.log_z) - model.log_z, "calls": int(sampler.n_like), "finished": bool(finished)}
    from dynesty import NestedSampler

    sampler = NestedSampler(*model[:3], periodic=periodic, rstate=np.random.default_rng(seed))
    sampler.run_nested(print_progress=False, maxcall=most)
    calls = int(sampler.ncall)
    return {"error": float(sampler.results.logz[-1]) - model.log_z, "calls": calls, "finished": calls < most}


def calls(options: argparse.Namespace) -> None:
    for name in options.names:
        model = cube(name, options)
        for method, seed in product(options.methods, options.seeds):
            key, began = {"kind": "calls", "model": name, "method": method, "seed": seed}, time.perf_counter()
            if find(options.out, **key):
                continue
            if method in PEERS:
                row = nested(method, model, seed, options.most)
            else:
                posterior = nfe.Posterior.from_unit_cube(*model[:3], periodic=model.periodic)
                peers = (find(options.out, kind="calls", model=name, method=peer) for peer in PEERS)
                allowed = int(min(mean(row["calls"] for row in rows) for rows in peers if rows))
                row = figures(nfe.free_energy(posterior, evaluations=allowed, seed=seed), model.log_z) | {
                    "calls": allowed
                }
            append_row(options.out, key | row | {"size": model.ndim, "seconds": time.perf_counter() - began})


def slow_likelihood(x: np.ndarray) -> float:
    """A curved valley, after SLOW seconds of the processor."""
    until = time.process_time() + SLOW
    while time.process_time() < until:
        pass
    return -float((x[0] ** 2 + 4 * ((x[1:] - x[:-1] ** 2 / 2) ** 2).sum()) / 2)


def slow(options: argparse.Namespace) -> None:
    for pool in (1, 2):
        began = time.perf_counter()
        posterior = nfe.Posterior.from_unit_cube(slow_likelihood, lambda u: 3 * special.ndtri(u), 5, pool=pool)
        count = nfe.free_energy(posterior, evaluations=10_000, seed=0).energy_evaluations + posterior.probe_evaluations
        append_row(options.out, {"kind": "slow", "pool": pool, "calls": count, "seconds": time.perf_counter() - began})


def find(file: Path, **key: object) -> list[dict]:
    return [row for row in read_rows([file] * file.exists()) if key.items() <= row.items()]


def report_timed(options: argparse.Namespace) -> None:
    table = []
    for name in TIMED:
        if rows := find(options.out, kind="timed", model=name):
            errors = f"{median(row['stderr'] for row in rows):.2g} / {max(row['stderr'] for row in rows):.2g}"
            sound = [row for row in rows if row["reliable"]]
            worst = f"{max((abs(row['error']) for row in sound), default=math.nan):.2g}"
            table.append([name, f"{max(row['seconds'] for row in rows):.0f}", len(rows), len(sound), errors, worst])
    columns = ["model", "seconds", "seeds", "reliable", "stderr, median / worst", "farthest off, if reliable"]
    note = "One core; importing and compiling are counted. The references of the galaxies and the planet are ± 0.007."
    save_table("posteriors_timed", "Published models", columns, table, note=note)


def report_calls(options: argparse.Namespace) -> None:
    table, ratios = [], []
    for name in dict.fromkeys(row["model"] for row in find(options.out, kind="calls", method="neuralfe")):
        ours, *peers = (find(options.out, kind="calls", model=name, method=one) for one in ("neuralfe", *PEERS))
        squares = [
            mean(row["error"] ** 2 for row in rows)
            if rows and all(row.get("finished", True) for row in rows)
            else math.inf
            for rows in (ours, *peers)
        ]
        cells = [
            f"{square**0.5:.2g} in {mean(row['calls'] for row in rows):,.0f}" if square < math.inf else "unfinished"
            for square, rows in zip(squares, (ours, *peers), strict=True)
        ]
        ratios += [ratio] if (ratio := min(squares[1:]) / squares[0]) < math.inf else []
        sound = f"{sum(row['reliable'] for row in ours)} of {len(ours)}"
        table.append([name, ours[0]["size"], *cells, sound, short(ratio) if ratio < math.inf else ""])
    table.append(["geometric mean", "", "", "", "", "", f"{geometric_mean(ratios):.2g}" if ratios else ""])
    columns = ["model", "size", "neuralfe", *PEERS, "reliable", "the better peer's squared error over ours"]
    note = "The RMS error of ln Z, and the calls. Peers use their defaults; we get the cheaper one's calls."
    save_table("posteriors_calls", "Without gradients", columns, table, note=f"{note} {options.note}".strip())


def report_slow(options: argparse.Namespace) -> None:
    rows = find(options.out, kind="slow")[-2:]
    table = [
        [
            row["pool"],
            row["calls"],
            f"{row['seconds']:.1f}",
            f"{row['seconds'] * row['pool'] / row['calls'] / SLOW - 1:.0%}",
        ]
        for row in rows
    ]
    save_table("posteriors_slow", "A likelihood of 10 ms", ["processes", "calls", "seconds", "overhead"], table)


def report(options: argparse.Namespace) -> None:
    for kind, write in (("timed", report_timed), ("calls", report_calls), ("slow", report_slow)):
        if find(options.out, kind=kind):
            write(options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = {command.__name__: command for command in (timed, calls, slow, report)}
    parser.add_argument("command", choices=list(commands))
    parser.add_argument("names", nargs="*")
    parser.add_argument("--out", type=Path, required=True, help="a JSON-lines file")
    parser.add_argument("--data", type=Path, help="the folder that posterior_models.py describes")
    parser.add_argument("--states", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--methods", nargs="+", default=[*PEERS, "neuralfe"])
    parser.add_argument("--most", type=int, default=2_000_000, help="the calls after which a peer is stopped")
    parser.add_argument("--note", default="")
    options = parser.parse_args()
    commands[options.command](options)


if __name__ == "__main__":
    main()
