"""An ellipse on which σ depends on position: `jarzynski` on its defaults, and a physical sampler in 60 s."""

import time

from result_tables import save_table

import neuralfe as nfe
from neuralfe.catalog.level_sets import varying_diffusion

SECONDS, TRAINING = 60.0, 18.0


def learned(system: nfe.CoordinateSystem, seed: int) -> nfe.Result:
    began = time.perf_counter()
    sampler = nfe.train(system, kind="physical", seconds=TRAINING, seed=seed)
    return nfe.estimate(sampler, seconds=SECONDS - (time.perf_counter() - began), seed=seed + 1)


if __name__ == "__main__":
    case, rows = varying_diffusion(), []
    exact = float(case.profile([2.5]))
    methods = {
        "`jarzynski`": lambda: nfe.jarzynski(case.system, seed=0),
        "`train` and `estimate`": lambda: learned(case.system, 0),
        "`free_energy`, which ignores σ": lambda: nfe.free_energy(case.system, seconds=20, seed=0),
    }
    for name, method in methods.items():
        began = time.perf_counter()
        result = method()
        found = f"{result.delta_f - exact:+.4f} ± {result.stderr:.4f}"
        rows.append([name, f"{time.perf_counter() - began:.0f}", found, "yes" if result.reliable else "no"])
    columns = ["method", "seconds", "error, kT", "reliable"]
    save_table("level_sets_diffusion", "An ellipse on which σ depends on position", columns, rows, note="One seed.")
