"""Our estimators and their peers on the coupled systems and the traps, whose answers are exact. Errors are in kT.

    python scripts/benchmarks/coupled.py run free_energy --out runs.jsonl --seeds 0 1 2 3 4
    python scripts/benchmarks/coupled.py run anneal --out runs.jsonl --package FOLDER_OF_A_RELEASE
    python scripts/benchmarks/coupled.py run free_energy --out runs.jsonl --systems suite faults --seconds 2 5
    python scripts/benchmarks/coupled.py report runs.jsonl

A run that the file already holds is skipped. The peers, blackjax and nautilus, need `pip install ".[benchmarks]"`.
"""

import argparse
import importlib
import json
import sys
import time
import warnings
from itertools import product
from pathlib import Path

CATALOG = Path(__file__).resolve().parents[2] / "neuralfe" / "catalog"
PEERS = ("blackjax", "nautilus")


def read_runs(files: list[Path]) -> list[dict]:
    return [json.loads(line) for file in files for line in file.read_text(encoding="utf-8").splitlines() if line]


def use_package(folder: Path) -> None:
    """Imports `neuralfe` from `folder`, but the systems from this checkout."""
    sys.path.insert(0, str(folder))
    catalog = importlib.import_module("neuralfe.catalog")
    if not Path(catalog.__file__).resolve().is_relative_to(folder.resolve()):
        sys.exit(f"{folder} holds no neuralfe package. Name the root of a checkout.")
    catalog.__path__.insert(0, str(CATALOG))


def run_ours(method: str, name: str, seconds: float, seed: int, as_state: bool) -> dict:
    import neuralfe as nfe
    from neuralfe.catalog.coupled import SUITE
    from neuralfe.catalog.traps import FAULTS

    if as_state:
        system, exact = SUITE[name].state(), -SUITE[name].log_z
    else:
        entry = SUITE[name].system() if name in SUITE else FAULTS[name]()
        system, exact = entry.system, entry.exact
    began = time.perf_counter()
    try:
        result = getattr(nfe, method)(system, seconds=seconds, seed=seed)
    except nfe.InputError as error:
        return {"refused": str(error), "seconds": time.perf_counter() - began}
    return {
        "error": result.delta_f - exact,
        "stderr": result.stderr,
        "reliable": bool(result.reliable),
        "interval": [end - exact for end in result.interval],
        "seconds": time.perf_counter() - began,
        "route": result.method,
        "warnings": result.warnings,
    }


def run(options: argparse.Namespace) -> None:
    if options.package:
        use_package(options.package)
    from neuralfe.catalog.coupled import SUITE
    from neuralfe.catalog.traps import FAULTS

    groups = {"suite": SUITE, "faults": FAULTS}
    names = [name for word in options.systems for name in groups.get(word, [word])]
    known = [*SUITE] if options.state or options.method in PEERS else [*SUITE, *FAULTS]
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"This method cannot run {', '.join(unknown)}. Choose from {', '.join(known)}.")
    label = options.method + (" (released)" if options.package else "") + (" (state)" if options.state else "")
    options.out.touch()
    # Seed by seed, so that a job that is stopped has covered every system alike.
    for seed, seconds, name in product(options.seeds, options.seconds, names):
        key = {"method": label, "system": name, "budget": seconds, "seed": seed}
        if any(key.items() <= row.items() for row in read_runs([options.out])):
            continue
        with warnings.catch_warnings(action="ignore"):
            if options.method in PEERS:
                from coupled_peers import run_peer

                row = run_peer(options.method, SUITE[name], seconds, seed)
            else:
                row = run_ours(options.method, name, seconds, seed, options.state)
        with options.out.open("a", encoding="utf-8") as file:
            print(json.dumps(key | row), file=file)
        outcome = row.get("refused") or f"{row['error']:+.2g} ± {row['stderr']:.2g}, reliable {row['reliable']}"
        print(f"{name}, seed {seed}, {row['seconds']:.1f} s: {outcome}; {row.get('route', 'refused')}", flush=True)


def report(options: argparse.Namespace) -> None:
    from coupled_tables import save_tables

    save_tables(read_runs(options.files), options.ours, options.seconds, options.note)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    runs = commands.add_parser("run", help="append runs of one method to a file")
    runs.add_argument("method", choices=["free_energy", "anneal", *PEERS])
    runs.add_argument("--out", type=Path, required=True, help="a JSON-lines file")
    runs.add_argument("--systems", nargs="+", default=["suite"], help="names, or suite, faults")
    runs.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    runs.add_argument("--seconds", type=float, nargs="+", default=[30.0])
    runs.add_argument("--package", type=Path, help="a checkout of a release, to run in place of this one")
    runs.add_argument("--state", action="store_true", help="pose each system as one State, with no reference")
    runs.set_defaults(command=run)
    tables = commands.add_parser("report", help="write the tables to scripts/results/")
    tables.add_argument("files", type=Path, nargs="+")
    tables.add_argument("--ours", default="free_energy", help="the method that the others are compared with")
    tables.add_argument("--seconds", type=float, default=30.0, help="the budget at which they are compared")
    tables.add_argument("--note", default="", help="how time was counted, for each table's note")
    tables.set_defaults(command=report)
    options = parser.parse_args()
    options.command(options)


if __name__ == "__main__":
    main()
