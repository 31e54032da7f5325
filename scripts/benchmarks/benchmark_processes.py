"""The figures in docs/processes.md. Name the parts to run, or none for all."""

import argparse
import itertools
import math
import time
from pathlib import Path

import numpy as np
import torch

import neuralfe as nfe
from neuralfe.catalog import built_in

BENNETT = "Bennett's ratio"


def system_of(energy, **process):
    return nfe.System(energy, beta=1.0, start=torch.distributions.Normal(torch.zeros(1), 1.0), **process)


def well(x, lam):
    return ((1 + 3 * lam) * (x - 2 * lam) ** 2 / 2).sum(-1)


def trap(x, lam):
    return ((x - lam) ** 2 / 2).sum(-1)


def escort():
    def perfect(x, lam, t):
        return 2 - 1.5 * (x - 2 * lam) / (1 + 3 * lam)

    system, exact = system_of(well), math.log(4) / 2
    for steps in (100, 1000):
        work = nfe.jarzynski(system, escort=perfect, paths=1000, steps=steps, seed=0).record.work
        print(f"perfect escort, {steps} steps: largest |W − ΔF| {np.abs(work - exact).max():.2g}")
    learned = nfe.estimate(nfe.train(system, kind="escort", seed=0), paths=10_000, seed=1)
    plain = nfe.jarzynski(system, paths=10_000, steps=learned.diagnostics["steps"], seed=1)
    for result in (plain, learned):
        print(result, f"  SD of the work {result.record.work.std():.2g}; exact ΔF {exact:.4f}", sep="\n")


def slow():
    for duration in (4, 16, 64):
        work = nfe.jarzynski(
            system_of(trap, duration=duration, between=(0, 8)), paths=4000, steps=32 * duration, seed=0
        )
        scaled, exact = work.record.work * duration / 64, 1 + math.expm1(-duration) / duration
        print(
            f"T = {duration}: T·W/Δλ² {scaled.mean():.3f} ± {scaled.std() / len(scaled) ** 0.5:.3f}; exact {exact:.3f}"
        )


def protocol():
    sampler = nfe.learn_protocol(system_of(trap), seed=0)
    lams = sampler.system.protocol(np.linspace(0, 1, 100_001)).tolist()
    x = work = 0.0
    for lam, following in itertools.pairwise(lams):  # The mean position obeys dx/dt = λ − x.
        x += 1e-5 * (lam - x)
        work += ((x - following) ** 2 - (x - lam) ** 2) / 2
    print(f"true mean work {work:.5f}, {3 * work - 1:.2%} above 1/3; jumps {lams[1]:.3f} and {1 - lams[-2]:.3f}")
    print(f"estimate() finds a mean work of {nfe.estimate(sampler, paths=400_000, seed=1).mean_work:.4f}")


def variance():
    entry = built_in("example1")
    for sampler in (
        nfe.train(entry.system, kind="physical", steps=32, seed=0),
        nfe.learn_protocol(entry.system, objective="variance", steps=32, seed=0),
    ):
        lams = sampler.kernel.lams[1::6].tolist()
        print(nfe.estimate(sampler, seed=1), f"  exact {entry.exact:.5f}; λ: {np.round(lams, 2)}", sep="\n")


def bennett():
    entry, paths, runs = built_in("example1"), 8000, 20
    sampler = nfe.train(entry.system, kind="physical", steps=32, seed=0)
    transport = nfe.load(Path(__file__).resolve().parents[2] / "checkpoints" / "example1", entry.system)
    methods = {
        "uncontrolled": lambda seed: nfe.jarzynski(entry.system, paths=paths, steps=sampler.steps, seed=seed),
        "controlled": lambda seed: nfe.estimate(sampler, paths=paths, seed=seed),
        "transport": lambda seed: nfe.estimate(transport, paths=paths, seed=seed),
    }
    for name, method in methods.items():
        results = [method(seed) for seed in range(1, runs + 1)]
        values, errors = np.array(
            [[r.cross_checks[BENNETT].delta_f, r.cross_checks[BENNETT].stderr] for r in results]
        ).T
        details = results[0].diagnostics
        print(
            f"{name}, {details['steps']} steps, {paths} + {details['reverse_paths']} paths: mean error "
            f"{values.mean() - entry.exact:.2g}, variance {values.var(ddof=1):.3g} (reported {np.mean(errors**2):.3g})"
        )


PARTS = {part.__name__: part for part in (escort, slow, protocol, variance, bennett)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    for name in parser.parse_args().parts or PARTS:
        began = time.process_time()
        PARTS[name]()
        print(f"{name}: {time.process_time() - began:.0f} CPU-seconds\n", flush=True)
