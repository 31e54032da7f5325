"""Liquids, Gibbs energies and a melting point, against published values and LAMMPS.

    python scripts/benchmarks/materials.py nist iron copper two-phase switching learned coverage speed report \\
        --data DIR --out runs.jsonl

DIR holds Cu01.eam.alloy and Fe.eam from calphy's examples. `nist` needs numba, `learned` needs chgnet, and all but
those and `coverage` need LAMMPS. A run that the file already holds is skipped.
"""

import argparse
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import mean, stdev

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from result_tables import append_row, read_rows, save_table

import neuralfe as nfe
from neuralfe.crystals import crystal, liquid, transition
from neuralfe.result import with_error

SIGMA, EPSILON = 3.4, 0.01
# kT/ε, N and βF less the ideal gas's, from the flat-histogram tables of github.com/usnistgov/feasst.
NIST = [(1.5, 100, -43.65), (1.5, 300, -284.73), (1.2, 390, -664.23)]
CALPHY_IRON, CALPHY_COPPER = -4.263489, 1344  # eV per atom, and K, from its examples.
Runs = Iterator[dict]


def nist_sum(x: np.ndarray) -> tuple[float, np.ndarray]:
    """In units of σ and ε: a cube of side 8, cut at 3 and not shifted, with the tail's mean."""
    energy, forces = -0.00060574 * len(x) ** 2, np.zeros_like(x)
    for i in range(len(x)):
        for j in range(i):
            a, b, c = x[j, 0] - x[i, 0], x[j, 1] - x[i, 1], x[j, 2] - x[i, 2]
            gap = a - 8 * np.rint(a / 8), b - 8 * np.rint(b / 8), c - 8 * np.rint(c / 8)
            square = gap[0] ** 2 + gap[1] ** 2 + gap[2] ** 2
            if square < 9:
                sixth = square**-3
                energy += 4 * sixth * (sixth - 1)
                for k in range(3):
                    push = 24 * sixth * (2 * sixth - 1) / square * gap[k]
                    forces[j, k] += push
                    forces[i, k] -= push
    return energy, forces


class Nist(Calculator):
    implemented_properties = ("energy", "forces")

    def __init__(self) -> None:
        import numba

        super().__init__()
        self.summed = numba.njit(nist_sum)

    def calculate(self, atoms: Atoms, *_: object) -> None:
        super().calculate(atoms)
        energy, forces = self.summed(atoms.positions / SIGMA)
        self.results = {"energy": EPSILON * energy, "forces": EPSILON / SIGMA * forces}


def solved(state: nfe.State, **budget: float) -> dict:
    """In kT."""
    began = time.perf_counter()
    result = nfe.free_energy(state, **budget)
    return {
        "value": state.beta * result.delta_f,
        "stderr": state.beta * result.stderr,
        "reach": state.beta * (result.interval[1] - result.delta_f),
        "reliable": result.reliable,
        "warnings": result.warnings,
        "evaluations": result.energy_evaluations,
        "seconds": time.perf_counter() - began,
        "cores": len(os.sched_getaffinity(0)),
    } | {name: result.diagnostics.get(name) for name in ("surrogate", "surrogate_error", "per_atom", "size_error")}


def nist(options: argparse.Namespace, done: int) -> Runs:
    for seed, (thermal, count, excess) in list(enumerate(NIST))[done:]:
        kt = thermal * EPSILON
        atoms = Atoms(f"Ar{count}", cell=[8 * SIGMA] * 3, pbc=True, calculator=Nist())
        row = solved(liquid(atoms, temperature=kt / units.kB), evaluations=3000, seconds=300, seed=seed)
        wavelength = units._hplanck * units.J * units.s / math.sqrt(2 * math.pi * atoms.get_masses()[0] * kt)
        ideal = math.lgamma(count + 1) - 3 * count * math.log(8 * SIGMA / wavelength)
        yield row | {"system": f"Lennard-Jones, {count} atoms, kT = {thermal}ε", "off": row["value"] - ideal - excess}


def iron(options: argparse.Namespace, done: int) -> Runs:
    from materials_lammps import IRON, embedded_calculator

    atoms = bulk("Fe", cubic=True).repeat(5)
    atoms.calc = embedded_calculator(IRON, options.data)
    for seed in range(done, 1):
        row = solved(crystal(atoms, temperature=100, pressure=0), evaluations=3000, seconds=120, seed=seed)
        yield row | {"system": "bcc iron, 250 atoms, 100 K, 0 GPa", "off_mev": 1e3 * (row["per_atom"] - CALPHY_IRON)}


def copper_cell(options: argparse.Namespace, side: float = 3.615) -> Atoms:
    from materials_lammps import COPPER, embedded_calculator

    atoms = bulk("Cu", a=side, cubic=True).repeat(4)
    atoms.calc = embedded_calculator(COPPER, options.data)
    return atoms


def copper(options: argparse.Namespace, done: int) -> Runs:
    for seed in range(done, 1):
        phases, began = (
            (kind(copper_cell(options), temperature=1300, pressure=0) for kind in (crystal, liquid)),
            time.time(),
        )
        found = transition(*phases, between=(1200, 1450), evaluations=20_000, seconds=options.melting, seed=seed)
        names = ("temperature", "stderr", "reliable", "warnings", "latent_heat", "bulk_temperature")
        yield {name: getattr(found, name) for name in names} | {
            "evaluations": found.first.energy_evaluations + found.second.energy_evaluations,
            "seconds": time.time() - began,
            "cores": len(os.sched_getaffinity(0)),
            "surrogate_errors": [part.diagnostics["surrogate_error"] for part in (found.first, found.second)],
            "errors_mev": [1e3 * part.profile.stderr.max() / 256 for part in (found.first, found.second)],
        }


def two_phase(options: argparse.Namespace, done: int) -> Runs:
    from materials_lammps import COPPER, coexistence, embedded

    atoms = bulk("Cu", a=3.7, cubic=True).repeat((6, 6, 18))
    for seed in range(done, 1):
        yield coexistence(atoms, embedded(COPPER, options.data), 1330, 40_000, seed) | {"atoms": len(atoms)}


def switching(options: argparse.Namespace, done: int) -> Runs:
    from materials_lammps import COPPER, switching

    atoms, kelvin, evaluations = copper_cell(options, 3.77), 1450, 3000
    if done < 1:
        yield {"values": switching(atoms, COPPER, options.data, kelvin, evaluations, 16)}
    if done < 2:
        row = solved(liquid(atoms, temperature=kelvin), evaluations=evaluations, seed=0)
        yield row | {"system": "liquid copper, 256 atoms, 1,450 K"}


def learned(options: argparse.Namespace, done: int) -> Runs:
    from chgnet.model import CHGNetCalculator

    atoms = bulk("Si", a=5.26, cubic=True).repeat(2)
    atoms.calc = CHGNetCalculator()
    for seed in range(done, 1):
        row = solved(liquid(atoms, temperature=2000), evaluations=600, seed=seed)
        yield row | {"system": "liquid silicon, 64 atoms, 2,000 K, CHGNet"}


def coverage(options: argparse.Namespace, done: int) -> Runs:
    """The first run is a long one, for a reference."""
    atoms = bulk("Cu", a=3.9, cubic=True).repeat(2)[:27]
    atoms.calc = EMT()
    for seed in range(done, 51):
        yield solved(liquid(atoms, temperature=2000), evaluations=600 if seed else 12_000, seed=1000 + seed)


def speed(options: argparse.Namespace, done: int) -> Runs:
    """A step of the surrogate's own chain, with its noise and its Metropolis test, on a Lennard-Jones table."""
    from materials_lammps import table_step

    from neuralfe.windows.surrogate.kernel import Cell, Potential
    from neuralfe.windows.surrogate.walker import STEPS, Walker

    for cells, reach in [(4, 2.5), (5, 3.0), (10, 2.5)][done:]:
        atoms, kt = bulk("Ar", "fcc", a=1.74 * SIGMA, cubic=True).repeat(cells), 1.2 * EPSILON
        r = np.linspace(0, reach, 401).clip(0.7)
        pair = 4 * EPSILON * np.stack([r**-12 - r**-6 - reach**-12 + reach**-6, (6 * r**-7 - 12 * r**-13) / SIGMA])
        table, cell = (
            Potential(reach * SIGMA / 400, pair[:, None, None]),
            Cell(atoms.cell.array, np.zeros(len(atoms), int)),
        )
        walker, moves = (
            Walker(cell, table, 1 / kt, atoms.positions, np.random.default_rng(0), 0.03),
            40_000 // len(atoms),
        )
        walker.tune(100)
        began = time.process_time()
        walker.move(moves)
        ours, atoms.positions = (time.process_time() - began) / (moves * STEPS), walker.x
        theirs, energy = table_step(
            atoms, SIGMA * r[r > 0.7], pair[:, r > 0.7], kt / units.kB, walker.step, moves * STEPS
        )
        assert math.isclose(energy, cell.energy(table, walker.x), rel_tol=1e-4)
        yield {"atoms": len(atoms), "reach": reach, "ours": ours, "lammps": theirs}


def of_kind(options: argparse.Namespace, *kinds: str) -> list[dict]:
    return [row for row in read_rows([options.out]) if row["kind"] in kinds]


def report(options: argparse.Namespace) -> None:
    table = []
    for row in of_kind(options, "nist", "iron", "learned"):
        off = f"{row['off']:+.3f} kT" if "off" in row else f"{row['off_mev']:+.3f} meV/atom" if "off_mev" in row else ""
        figures = [f"{row['surrogate_error']:.2f}", f"{row['stderr']:.3f}", off, row["reliable"]]
        table.append([row["system"], f"{row['evaluations']:,}", f"{row['seconds']:.0f}", row["cores"], *figures])
    columns = ["system", "evaluations", "seconds", "cores", "surrogate's SD, kT", "error, kT", "off", "reliable"]
    notes = ["References: NIST's tables, ± 0.05 kT, and calphy's example."]
    if len(runs := of_kind(options, "coverage")) > 1:
        long, *short = runs
        held = sum(abs(row["value"] - long["value"]) < row["reach"] for row in short if row["reliable"])
        sound = sum(row["reliable"] for row in short)
        notes.append(
            f"Of {len(short)} seeds of a liquid of 27 EMT copper atoms at 600 evaluations, {sound} were reliable, and "
            f"{held} of those intervals held the value of a run 20 times as long."
        )
    if len(runs := of_kind(options, "switching")) == 2:
        spread, ours = stdev(runs[0]["values"]), runs[1]["stderr"]
        notes.append(
            f"For {runs[1]['system']} at 3,000 evaluations, {len(runs[0]['values'])} switches from the Uhlenbeck–Ford "
            f"fluid, as calphy does them, scatter by {spread:.2g} kT. Our error is {ours:.2g} kT, or "
            f"{(spread / ours) ** 2:.0f} times less variance, but it takes {runs[1]['seconds']:.0f} s."
        )
    save_table("materials", "Liquids and Gibbs energies", columns, table, note=" ".join(notes))

    table = []
    for row in of_kind(options, "copper"):
        cost = f"{row['evaluations']:,} evaluations, {row['seconds']:.0f} s, {row['cores']} core"
        verdict = "reliable" if row["reliable"] else "not reliable"
        table.append([f"`transition`, 256 atoms: {cost}; {verdict}", with_error(row["temperature"], row["stderr"])])
        table.append(["its `bulk_temperature`", f"{row['bulk_temperature']:.0f}"])
    for row in of_kind(options, "two-phase"):
        table.append([f"two phases in LAMMPS, {row['atoms']:,} atoms", with_error(row["temperature"], row["stderr"])])
    table.append(["calphy's example", CALPHY_COPPER])
    save_table("materials_melting", "The melting point of Mishin's copper", ["method", "K"], table)

    table = [
        [row["atoms"], row["reach"], *(f"{1e6 * row[name]:.0f}" for name in ("ours", "lammps"))]
        for row in of_kind(options, "speed")
    ]
    ratio = mean(row["lammps"] / row["ours"] for row in of_kind(options, "speed"))
    note = f"One core. LAMMPS, from PyPI, has `table spline` and the best of three skins. Mean ratio: {ratio:.1f}."
    save_table(
        "materials_speed", "A step on a pair table, in µs", ["atoms", "reach, σ", "ours", "LAMMPS"], table, note=note
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    jobs = {
        job.__name__.replace("_", "-"): job
        for job in (nist, iron, copper, two_phase, switching, learned, coverage, speed)
    }
    parser.add_argument("jobs", nargs="+", choices=[*jobs, "report"])
    parser.add_argument("--out", type=Path, required=True, help="a JSON-lines file")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--melting", type=float, default=1200, help="the seconds of `copper`")
    options = parser.parse_args()
    options.out.touch()
    for name in options.jobs:
        if name == "report":
            report(options)
        for row in jobs[name](options, len(of_kind(options, name))) if name in jobs else ():
            append_row(options.out, {"kind": name} | row)


if __name__ == "__main__":
    main()
