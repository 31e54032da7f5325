"""How often the 95% interval holds the truth, and how often a result is confident and wrong.

Every estimator that simulates runs on systems with exact answers, on budgets short enough to strain it.
`coverage_analyze.py` does the same for `analyze`. With `--log`, finished runs are kept, and a later call adds to them.
"""

import argparse
import json
import zlib
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import torch
from trial_systems import TRAPS, TRIALS

import neuralfe as nfe
from neuralfe.catalog import BUILDERS, benchmarks, small
from neuralfe.catalog.entry import Entry

SYSTEMS: dict[str, Callable[[], Entry]] = {
    "gentle well": partial(small.harmonic, 0.5, 2.0, 2),
    "softening well": partial(small.harmonic, 0.0, 0.1),  # Its plain weights have a heavy tail.
    "distant well": partial(small.harmonic, 12.0, 1.0),  # Its ends do not overlap.
    "fast quartic": partial(small.quartic, 0.01),
    "funnel-4": partial(benchmarks.funnel, 4),
    **{name: BUILDERS[name] for name in ("example1", "chain", "many-well-5", "example2-soft")},
    **{name: TRIALS[name] for name in ("mueller-brown", "student", "lattice")},
    **{name: TRAPS[name] for name in ("hidden-well", "wall")},
}
_EASY = ("gentle well", "softening well", "example1", "chain")


def _undertrained(system: nfe.System, seed: int) -> nfe.Result:
    return nfe.estimate(nfe.train(system, kind="physical", steps=32, seconds=1.5, seed=seed), paths=2000, seed=seed)


ESTIMATORS: dict[str, Callable[..., nfe.Result]] = {
    "jarzynski, 10,000 paths": partial(nfe.jarzynski, paths=10_000),
    "jarzynski, 300 paths": partial(nfe.jarzynski, paths=300),
    "estimate, undertrained": _undertrained,
    "anneal, 2 s": partial(nfe.anneal, seconds=2),
    "free_energy, 5 s": partial(nfe.free_energy, seconds=5),
    "free_energy, to 0.01 kT": lambda system, seed: nfe.free_energy(
        system, seconds=5, target_stderr=0.01 / system.beta, seed=seed
    ),
}


def is_easy(system: str, estimator: str) -> bool:
    return system == "gentle well" or (system in _EASY and estimator.startswith(("anneal", "free_energy")))


@cache
def _entry(name: str) -> Entry:
    return SYSTEMS[name]()


def run(case: tuple[str, str, int]) -> dict:
    torch.set_num_threads(1)
    system, estimator, _ = case
    entry = _entry(system)
    result = ESTIMATORS[estimator](entry.system, seed=zlib.crc32(repr(case).encode()))
    return {
        "case": case,
        "reliable": result.reliable,
        "covers": bool(result.interval[0] <= entry.exact <= result.interval[1]),
        "z": (result.delta_f - entry.exact) / result.stderr,
        "method": result.method,
        "warnings": result.warnings,
    }


def summary(name: str, rows: list[dict]) -> str:
    def fraction(flags: list[bool]) -> str:
        return f"{sum(flags) / len(flags):.1%}" if flags else ""

    cells = [
        fraction([row["reliable"] for row in rows]),
        fraction([row["covers"] for row in rows if row["reliable"]]),
        fraction([row["reliable"] and not abs(row["z"]) <= 4 for row in rows]),
        fraction([row["reliable"] for row in rows if is_easy(*row["case"][:2])]),
    ]
    return f"| {name} | {len(rows)} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="for each system and estimator; each takes 4 CPU minutes")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--log", type=Path, help="a file of JSON lines")
    arguments = parser.parse_args()
    log = arguments.log
    rows = list(map(json.loads, log.read_text().splitlines())) if log and log.exists() else []
    done = {tuple(row["case"]) for row in rows}
    cases = [(s, e, repeat) for repeat in range(arguments.seeds) for s in SYSTEMS for e in ESTIMATORS]
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        for row in pool.map(run, [case for case in cases if case not in done]):
            rows.append(row)
            if log:
                with log.open("a") as file:
                    print(json.dumps(row), file=file)
    print("| | runs | reliable | of those, covered | reliable and over 4 errors off | easy cases reliable |")
    print("|---" * 6 + "|")
    for column in (1, 0):
        groups = defaultdict(list)
        for row in rows:
            groups[row["case"][column]].append(row)
        print("\n".join(summary(*group) for group in groups.items()))
    print(summary("all", rows))


if __name__ == "__main__":
    main()
