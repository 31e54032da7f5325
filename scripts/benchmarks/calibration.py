"""How often the verdict and the interval of `free_energy` hold, on random states whose ln Z is known.

    python scripts/benchmarks/calibration.py run STATES.py --out runs.jsonl --seeds 0 400 --budgets 3s 10s 20000
    python scripts/benchmarks/calibration.py report runs.jsonl

STATES.py has `draw(seed)`, which returns an object with `energy`, `start`, `keywords` for `State`, `log_z` and `about`.
Seeds take the budgets in turn; one that ends in s is seconds, and any other is evaluations. A seed that the file
already holds is skipped, so a job can be resumed. Use seeds that no change has been fitted to.
"""

import argparse
import math
import runpy
import time
from pathlib import Path

import torch
from result_tables import append_row, read_rows, save_table

import neuralfe as nfe


def run(options: argparse.Namespace) -> None:
    draw = runpy.run_path(str(options.states))["draw"]
    options.out.touch()
    for seed in sorted(set(range(*options.seeds)) - {row["seed"] for row in read_rows([options.out])}):
        case, budget, began = draw(seed), options.budgets[seed % len(options.budgets)], time.perf_counter()
        if case.start.numel() > options.largest:
            continue
        energy = case.energy
        if options.no_forces:
            energy = nfe.black_box(lambda x, energy=energy: energy(torch.from_numpy(x)).numpy(), forces=False)
        limit = {"seconds": float(budget[:-1])} if budget.endswith("s") else {"evaluations": int(budget)}
        row = {"seed": seed, "budget": budget, "size": case.start.numel(), "about": case.about}
        try:
            result = nfe.free_energy(nfe.State(energy, start=case.start, **case.keywords), seed=seed, **limit)
            row |= {
                "error": float(f"{result.log_z - case.log_z:.4g}"),
                "stderr": float(f"{result.stderr:.4g}"),
                "unreached": float(f"{result.diagnostics.get('unreached', 0):.4g}"),
                "reliable": result.reliable,
                "holds": bool(result.interval[0] <= -case.log_z <= result.interval[1]),
            }
        except nfe.InputError as error:
            row |= {"refused": str(error), "reliable": False, "holds": False}
        append_row(options.out, row | {"seconds": round(time.perf_counter() - began, 1)})


def figures(rows: list[dict]) -> list[object]:
    def rate(flags: list[bool]) -> str:
        return f"{sum(flags) / len(flags):.1%}" if flags else "–"

    sound = [row for row in rows if row["reliable"]]
    errors = sorted(row["stderr"] for row in sound) or [math.nan]
    return [
        len(rows),
        rate([row["reliable"] for row in rows]),
        rate([row["holds"] for row in sound]),
        sum(abs(row["error"]) > 4 * row["stderr"] for row in sound),
        f"{errors[len(errors) // 2]:.2g}",
        rate([row["holds"] for row in rows if not row["reliable"]]),
    ]


def report(options: argparse.Namespace) -> None:
    rows = read_rows(options.files)
    seconds = {row["seed"]: float(row["budget"][:-1]) for row in rows if row["budget"].endswith("s")}
    groups = {
        "under 10 s": [row for row in rows if seconds.get(row["seed"], math.inf) < 10],
        "10 s or more": [row for row in rows if seconds.get(row["seed"], 0) >= 10],
        "evaluations": [row for row in rows if row["seed"] not in seconds],
        "up to 16 coordinates": [row for row in rows if row["size"] <= 16],
        "more": [row for row in rows if row["size"] > 16],
        "all": rows,
    }
    save_table(
        "calibration" + "_no_forces" * options.no_forces,
        "Calibration on random states" + ", without forces" * options.no_forces,
        ["", "runs", "reliable", "of those, interval holds", "over 4 errors off", "median error", "flagged: holds"],
        [[name, *figures(group)] for name, group in groups.items() if name == "all" or 0 < len(group) < len(rows)],
        note=options.note,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    runs = commands.add_parser("run", help="append runs to a file")
    runs.add_argument("states", type=Path)
    runs.add_argument("--out", type=Path, required=True, help="a JSON-lines file")
    runs.add_argument("--seeds", type=int, nargs=2, required=True, metavar=("FIRST", "END"))
    runs.add_argument("--budgets", nargs="+", default=["3s", "10s", "20000"])
    runs.add_argument("--no-forces", action="store_true", help="hide the gradient in a black box")
    runs.add_argument("--largest", type=float, default=math.inf, help="skip states of more coordinates")
    runs.set_defaults(command=run)
    tables = commands.add_parser("report", help="write the table to scripts/results/")
    tables.add_argument("files", type=Path, nargs="+")
    tables.add_argument("--note", default="")
    tables.add_argument("--no-forces", action="store_true", help="the runs were made so")
    tables.set_defaults(command=report)
    options = parser.parse_args()
    options.command(options)


if __name__ == "__main__":
    main()
