"""Solvation in OBC2 at 300 K, by `free_energy` and by OpenMM's replica exchange with pymbar, in the same time.

    python scripts/benchmarks/molecule_solvation.py run neuralfe|openmm FOLDER --seconds S --out RUNS [--only NAME …]
    python scripts/benchmarks/molecule_solvation.py report RUNS

FOLDER holds NAME.prmtop and NAME.inpcrd, such as FreeSolv's Amber files. RUNS gets one line of JSON a run, and the time
covers reading the files. `openmm-soft` also weakens the torsions of the hot replicas: a reference for acids, whose
hydroxyl heat alone turns too rarely.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit
from result_tables import save_table

R = 8.314462618e-3
TEMPERATURES = np.geomspace(300, 1000, 5)
STEPS, BLOCKS = 50, 10


def ours(stem: Path, seconds: float, seed: int) -> dict:
    import neuralfe as nfe
    from neuralfe import molecules

    began = time.perf_counter()
    system = molecules.solvation(molecules.read_molecule(f"{stem}.prmtop", f"{stem}.inpcrd"), temperature=300)
    wait = time.perf_counter() - began
    result = nfe.free_energy(system, seconds=seconds - wait, seed=seed)
    found = {"delta_f": result.delta_f * system.beta, "stderr": result.stderr * system.beta}
    return found | {"reliable": result.reliable, "warnings": result.warnings, "ess": result.ess_fraction, "wait": wait}


class Replica:
    def __init__(self, file: app.AmberPrmtopFile, solvent: object, temperature: float, torsions: float, seed: int):
        with warnings.catch_warnings(action="ignore"):
            system = file.createSystem(implicitSolvent=solvent, hydrogenMass=3 * unit.amu)
        force = next(force for force in system.getForces() if isinstance(force, openmm.PeriodicTorsionForce))
        for row in range(force.getNumTorsions()):
            *rest, k = force.getTorsionParameters(row)
            force.setTorsionParameters(row, *rest, torsions * k)
        self.temperature, self.integrator = temperature, openmm.LangevinMiddleIntegrator(temperature, 2, 0.003)
        self.integrator.setRandomNumberSeed(seed + 1)
        # At this size the Reference platform is the fastest.
        self.context = openmm.Context(system, self.integrator, openmm.Platform.getPlatformByName("Reference"))

    def reduced(self, x: np.ndarray) -> float:
        self.context.setPositions(x)
        return self.context.getState(getEnergy=True).getPotentialEnergy()._value / (R * self.temperature)

    def advanced(self, x: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """`v` is in thermal units, so that it can move between replicas."""
        self.context.setPositions(x)
        self.context.setVelocities(v * self.temperature**0.5)
        self.integrator.step(STEPS)
        state = self.context.getState(getPositions=True, getVelocities=True, getEnergy=True)
        x, v = state.getPositions(asNumpy=True)._value, state.getVelocities(asNumpy=True)._value
        return x, v / self.temperature**0.5, state.getPotentialEnergy()._value / (R * self.temperature)


def replica_exchange(stem: Path, seconds: float, seed: int, soften: bool) -> dict:
    from pymbar.other_estimators import bar

    began, random = time.perf_counter(), np.random.default_rng(seed)
    file, start = app.AmberPrmtopFile(f"{stem}.prmtop"), app.AmberInpcrdFile(f"{stem}.inpcrd").getPositions(True)
    start = start.value_in_unit(unit.nanometer)
    scales = np.linspace(1, 0.2, len(TEMPERATURES)) if soften else np.ones(len(TEMPERATURES))
    ladders = [
        [Replica(file, solvent, *rung, seed) for rung in zip(TEMPERATURES, scales, strict=True)]
        for solvent in (None, app.OBC2)
    ]
    states, works = [[(start, 0 * start, 0.0) for _ in ladder] for ladder in ladders], ([], [])
    while time.perf_counter() - began < seconds:
        for end, (ladder, held) in enumerate(zip(ladders, states, strict=True)):
            held[:] = [replica.advanced(x, v) for replica, (x, v, _) in zip(ladder, held, strict=True)]
            works[end].append(ladders[1 - end][0].reduced(held[0][0]) - held[0][2])
            for low in range(len(works[end]) % 2, len(ladder) - 1, 2):
                crossed = ladder[low].reduced(held[low + 1][0]) + ladder[low + 1].reduced(held[low][0])
                if np.log(random.random()) < held[low][2] + held[low + 1][2] - crossed:
                    held[low], held[low + 1] = held[low + 1], held[low]
    forward, reverse = (np.array(work[len(work) // 10 :]) for work in works)
    parts = zip(np.array_split(forward, BLOCKS), np.array_split(reverse, BLOCKS), strict=True)
    blocks = [bar(*part, compute_uncertainty=False)["Delta_f"] for part in parts]
    return {"delta_f": float(bar(forward, reverse)["Delta_f"]), "stderr": float(np.std(blocks, ddof=1) / BLOCKS**0.5)}


def report(runs: Path, note: str) -> None:
    latest = {(run["name"], run["method"]): run for run in map(json.loads, runs.read_text().splitlines())}

    def shown(run: dict | None) -> str:
        digits = 0 if run is None else max(1 - int(np.floor(np.log10(run["stderr"]))), 0)
        return (
            "" if run is None else f"{run['delta_f']:.{digits}f} ± {run['stderr']:.{digits}f} ({run['seconds']:.0f} s)"
        )

    rows, ratios = [], []
    for name in sorted(name for name, method in latest if method == "neuralfe"):
        own, peer, soft = (latest.get((name, method)) for method in ("neuralfe", "openmm", "openmm-soft"))
        if peer:
            ratios.append(peer["stderr"] ** 2 * peer["seconds"] / (own["stderr"] ** 2 * own["seconds"]))
        verdict = "yes" if own["reliable"] else "no"
        rows.append([name, shown(own), verdict, shown(peer), f"{ratios[-1]:,.0f}" if peer else "", shown(soft)])
    if ratios:
        rows.append(["geometric mean", "", "", "", f"{np.exp(np.log(ratios).mean()):,.0f}", ""])
    columns = [
        "molecule",
        "neuralfe",
        "reliable",
        "replica exchange",
        "its variance × time over ours",
        "with soft torsions",
    ]
    save_table("molecule_solvation", "Solvation of FreeSolv molecules in OBC2, in kT", columns, rows, note=note)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    tasks = parser.add_subparsers(dest="task", required=True)
    run, table = tasks.add_parser("run"), tasks.add_parser("report")
    run.add_argument("method", choices=["neuralfe", "openmm", "openmm-soft"])
    run.add_argument("folder", type=Path)
    run.add_argument("--seconds", type=float, required=True)
    run.add_argument("--out", type=Path, required=True)
    run.add_argument("--only", nargs="+")
    run.add_argument("--seed", type=int, default=0)
    table.add_argument("runs", type=Path)
    table.add_argument("--note", default="")
    args = parser.parse_args()
    if args.task == "report":
        return report(args.runs, args.note)
    for name in args.only or sorted(path.stem for path in args.folder.glob("*.prmtop")):
        began, given = time.perf_counter(), (args.folder / name, args.seconds, args.seed)
        found = ours(*given) if args.method == "neuralfe" else replica_exchange(*given, args.method == "openmm-soft")
        line = json.dumps({"name": name, "method": args.method, "seconds": time.perf_counter() - began} | found)
        print(line, flush=True)
        with args.out.open("a") as file:
            file.write(line + "\n")


if __name__ == "__main__":
    main()
