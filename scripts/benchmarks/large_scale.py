"""What a draw and a whole job cost on lattices with ten times the sites. Give it one core."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from large_models import Phi4Square
from result_tables import save_table

import neuralfe as nfe
from neuralfe.catalog.coupled_physics import Phi4Ladder
from neuralfe.catalog.target import Target
from neuralfe.models.autoregressive import Autoregressive

DRAWS, EVALUATIONS = 512, 20_000
LATTICES = {
    "φ⁴ ladder": (Phi4Ladder(length=500), Phi4Ladder(length=5000)),
    "φ⁴ square": (Phi4Square(side=32), Phi4Square(side=101)),
}


def costs(target: Target) -> tuple[float, float]:
    """The seconds of a draw with its density; and the megabytes that a job adds to the process's peak."""
    state, generator = target.state(), torch.Generator().manual_seed(0)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    nfe.free_energy(state, evaluations=EVALUATIONS, seed=0)
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    model, timings = Autoregressive.fitted(state, 1, torch.randn(256, state.dim, generator=generator)), []
    for _ in range(5):
        began = time.perf_counter()
        model.sample(DRAWS, generator)
        timings.append(time.perf_counter() - began)
    return min(timings) / DRAWS, memory


if __name__ == "__main__":
    rows = []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, targets in LATTICES.items():
            (short, little), (long, much) = pool.map(costs, targets)
            few, many = (target.start.numel() for target in targets)
            times = f"{short / few * 1e9:.0f}, {long / many * 1e9:.0f}", f"{long / short:.1f}"
            rows.append([name, f"{few:,}, {many:,}", *times, f"{little:.0f}, {much:.0f}", f"{much / little:.1f}"])
    columns = ["lattice", "sites", "a draw, ns a site", "factor on a draw", "a job's MB", "factor"]
    note = f"A job has {EVALUATIONS:,} evaluations. From run to run, the factor on a draw lies between 10 and 17."
    save_table("large_scale", "Ten times the sites", columns, rows, note=note)
