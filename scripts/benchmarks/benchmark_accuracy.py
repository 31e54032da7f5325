"""The learned sampler beside `anneal` and `jarzynski`, on the benchmarks. Errors are in kT, which is also log Z.

"Variance × time" is the squared standard error times the seconds that estimation took, training left out. Training pays
where the wanted error is below √((baseline's − learned's)/training seconds).
"""

import argparse
import json
import math
import time
from pathlib import Path

import neuralfe as nfe
from neuralfe.catalog import built_in

SYSTEMS = ["many-well-5", "many-well-32", "many-well-32-rotated", "many-well-50", "funnel-10", "dimer", "insertion"]
HEADER = (
    "system, method, seed, error, standard error, ESS, evaluations, set-up s, variance × time, reliable, pays below"
)


def reference(name: str) -> float:
    exact = built_in(name).exact
    if exact is not None:
        return exact
    value = json.loads((Path(__file__).resolve().parents[1] / "references" / f"{name}.json").read_text())["delta_f"]
    return value[-1] if isinstance(value, list) else value


def measure(name: str, method: str, seconds: float, seed: int, paths: int) -> dict[str, float]:
    system, began = built_in(name).system, time.perf_counter()
    if method == "jarzynski":
        result = nfe.jarzynski(system, paths=paths, seed=seed)
    else:
        result = (nfe.anneal if method == "anneal" else nfe.free_energy)(system, seconds=seconds, seed=seed)
    total = time.perf_counter() - began
    estimating = result.diagnostics.get("estimate_seconds", total)
    stderr = system.beta * result.stderr
    return {
        "method": result.method,
        "error": system.beta * (result.delta_f - reference(name)),
        "stderr": stderr,
        "ess": result.ess_fraction if "ess" in result.diagnostics else math.nan,
        "evaluations": result.energy_evaluations,
        "set_up": total - estimating,
        "inefficiency": stderr**2 * estimating,
        "reliable": result.reliable,
    }


def show(name: str, seed: int, row: dict[str, float], baseline: dict[str, float] | None = None) -> None:
    saved = 0.0 if baseline is None else baseline["inefficiency"] - row["inefficiency"]
    pays = "" if baseline is None else f"{math.sqrt(saved / row['set_up']):.2g}" if saved > 0 else "never"
    print(
        f"| {name} | {row['method']} | {seed} | {row['error']:+.2g} | {row['stderr']:.2g} | {row['ess']:.2g} | "
        f"{row['evaluations']:.1e} | {row['set_up']:.0f} | {row['inefficiency']:.1e} | "
        f"{'yes' if row['reliable'] else 'no'} | {pays} |".replace("nan", ""),
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=SYSTEMS)
    parser.add_argument("--seconds", type=float, default=45, help="for each run of free_energy and of anneal")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3], help="the baselines run on the first")
    parser.add_argument("--paths", type=int, default=10_000, help="of jarzynski")
    parser.add_argument("--no-baselines", action="store_true")
    arguments = parser.parse_args()
    print(f"| {HEADER.replace(', ', ' | ')} |\n" + "|---" * (HEADER.count(",") + 1) + "|")
    for name in arguments.names:
        first, rows = arguments.seeds[0], {}
        for method in () if arguments.no_baselines else ("jarzynski", "anneal"):
            rows[method] = measure(name, method, arguments.seconds, first, arguments.paths)
            show(name, first, rows[method])
        for seed in arguments.seeds:
            show(name, seed, measure(name, "learned", arguments.seconds, seed, arguments.paths), rows.get("anneal"))


if __name__ == "__main__":
    main()
