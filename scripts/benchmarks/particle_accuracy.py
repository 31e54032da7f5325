"""The particle systems against their references, and against paths without a control. Everything is in kT.

    python scripts/benchmarks/particle_accuracy.py errors dimer --seconds 100 --seeds 1 2 3
    python scripts/benchmarks/particle_accuracy.py variance insertion

`errors` runs the main job. `variance` gives the variance of one weight times the time of one path, its start included,
for a trained sampler, for plainer ones, and for a fluid of another size with and without the trained field.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import torch
from scipy.interpolate import CubicSpline

import neuralfe as nfe
from neuralfe.catalog.particles import dimer, insertion
from neuralfe.dynamics.processes import physical_kernel
from neuralfe.dynamics.transport import GuidedKernel, Steering
from neuralfe.runtime.budget import Budget
from neuralfe.runtime.run import Run
from neuralfe.samplers.sampler import Sampler
from neuralfe.smc.exploration import Exploration, explore
from neuralfe.training.paths import PathSource
from neuralfe.training.preparation import design, prepare, stable_steps
from neuralfe.training.stages import best_transport
from neuralfe.training.warm_start import inherit

SYSTEMS = {"dimer": (dimer, 25), "insertion": (insertion, 48)}  # With the other size.


def errors(name: str, seconds: float, seed: int) -> None:
    system = SYSTEMS[name][0]()
    reference = json.loads((Path(__file__).resolve().parents[1] / "references" / f"{name}.json").read_text())
    result = nfe.free_energy(system, seconds=seconds, seed=seed)
    found, stderr = np.array([result.delta_f]), np.array([result.stderr])
    wanted, doubt = reference["delta_f"], reference["stderr"]
    if "at" in reference:
        at, found, stderr = result.profile.at.reshape(-1)[1:], result.profile.delta_f[1:], result.profile.stderr[1:]
        wanted, doubt = CubicSpline(reference["at"], wanted)(at), np.interp(at, reference["at"], doubt)
    gap = found - wanted
    print(
        f"{name}, seed {seed}: error at the end {system.beta * gap[-1]:+.3f} ± {system.beta * stderr[-1]:.3f}; largest "
        f"{system.beta * np.abs(gap).max():.3f}, and {np.abs(gap / np.hypot(stderr, doubt)).max():.1f} errors; "
        f"ESS {result.ess_fraction:.2f}; {result.diagnostics['seconds']:.0f} s; {result.method}; "
        f"{'reliable' if result.reliable else result.warnings}",
        flush=True,
    )


@torch.no_grad()
def show(label: str, sampler: Sampler, exploration: Exploration, batches: int, paper: bool = False) -> None:
    """A variance from few effective paths is too low, since it cannot exceed their number."""
    source = PathSource(sampler, exploration, "comparison")
    source.starts(256, 0)
    began = time.process_time()
    log_weights = torch.cat(
        [
            source.draw(256, intermediates=[sampler.steps], paper_intermediates=paper).intermediates[0]
            for _ in range(batches)
        ]
    )
    seconds = (time.process_time() - began) / len(log_weights)
    effective = 1 / float(log_weights.softmax(0).square().sum())
    variance = len(log_weights) / effective - 1
    print(
        f"{label}: {sampler.steps} steps, variance {variance:.1f}, {1e3 * seconds:.1f} ms a path, product "
        f"{1e3 * variance * seconds:.0f} ms; {effective:.0f} effective paths of {len(log_weights)}",
        flush=True,
    )


def variance(name: str, seconds: float, seed: int, batches: int) -> None:
    build, other_count = SYSTEMS[name]
    exploration = explore(build(), Run(seed=seed), Budget(0.8 * seconds))
    trained, _ = best_transport(exploration, Budget(seconds), "log-variance")
    show("trained", trained, exploration, batches)

    plain = GuidedKernel(exploration.system, trained.steps, trained.kernel.persistence, Steering())
    plain.scale.copy_(trained.kernel.scale)
    plain.lams.copy_(trained.kernel.lams)
    show("underdamped, no escort, equal masses", Sampler(plain, kind="transport"), exploration, batches)
    physical = Sampler(physical_kernel(exploration.system, stable_steps(exploration, 256, 16384)))
    show("the paths of jarzynski(), with the paper's weight", physical, exploration, max(batches // 16, 1), paper=True)

    exploration = explore(build(other_count), Run(seed=seed), Budget(0.8 * seconds))
    other = prepare(design("guided", exploration, steps=trained.steps), exploration)
    show(f"{other_count} particles, untrained", other, exploration, batches // 2)
    inherit(other, trained)
    show(f"{other_count} particles, with the trained field", other, exploration, batches // 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=["errors", "variance"])
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("--seconds", type=float, help="of the main job (100), or of training (20)")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--batches", type=int, default=24, help="of 256 paths, for each variance")
    options = parser.parse_args()
    for seed in options.seeds:
        if options.job == "errors":
            errors(options.system, options.seconds or 100.0, seed)
        else:
            variance(options.system, options.seconds or 20.0, seed, options.batches)


if __name__ == "__main__":
    main()
