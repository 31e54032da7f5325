"""Energies and forces in batches, against OpenMM called once a configuration, on one thread.

    python scripts/benchmarks/benchmark_molecule_forces.py TOPOLOGY COORDINATES [--solvent obc2]

Without files it takes the built-in dichloroethane. OpenMM runs on whichever of its Reference and CPU platforms is
faster. Errors are the largest over the batch, against the Reference platform, relative to the largest value.
"eager" is the energy as built, and "compiled" follows compile_forces(), whose kernel serves float32 alone.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import openmm
import torch
from torch import Tensor

from neuralfe.molecules import MolecularEnergy, dichloroethane, read_molecule


def microseconds_each(function: Callable, x: Tensor | np.ndarray) -> float:
    """The median over a second of calls, in processor time, which other programs disturb least."""
    times: list[float] = []
    while len(times) < 5 or sum(times) < 1:
        start = time.process_time()
        function(x)
        times.append(time.process_time() - start)
    return 1e6 * float(np.median(times)) / len(x)


def one_at_a_time(context: openmm.Context, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    energies, forces = np.empty(len(x)), np.empty(x.shape)
    for path, positions in enumerate(x):
        context.setPositions(positions)
        state = context.getState(getEnergy=True, getForces=True)
        # Reading the bare values spares OpenMM the time of a unit conversion.
        energies[path], forces[path] = state.getPotentialEnergy()._value, state.getForces(asNumpy=True)._value
    return energies, forces


def with_forces(energy: MolecularEnergy) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.detach().requires_grad_()
        energies = energy(x)
        return energies.detach(), -torch.autograd.grad(energies.sum(), x)[0]

    return evaluate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", help="a topology and its coordinates")
    parser.add_argument("--solvent")
    parser.add_argument("--batches", type=int, nargs="+", default=[256, 2048])
    parser.add_argument("--dtypes", nargs="+", choices=["float32", "float64"], default=["float32", "float64"])
    args = parser.parse_args()
    torch.set_num_threads(1)
    molecule = read_molecule(*args.files, solvent=args.solvent) if args.files else dichloroethane(args.solvent)
    noise = torch.randn(max(args.batches), molecule.atoms, 3, generator=torch.Generator().manual_seed(0))
    configurations = molecule.positions + 0.005 * noise

    contexts = [
        openmm.Context(molecule.system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName(name), options)
        for name, options in (("Reference", {}), ("CPU", {"Threads": "1"}))
    ]
    exact = one_at_a_time(contexts[0], configurations.numpy())
    baselines = [
        microseconds_each(partial(one_at_a_time, context), configurations[:64].numpy()) for context in contexts
    ]
    print(f"{molecule}\nOpenMM, µs a configuration: Reference {baselines[0]:.1f}, CPU {baselines[1]:.1f}")
    print("dtype    batch  mode          µs  speed-up  energy error  force error")

    def report(mode: str, function: Callable, x: Tensor) -> None:
        errors = [abs(a.numpy() - b[: len(x)]).max() / abs(b).max() for a, b in zip(function(x), exact, strict=True)]
        each = microseconds_each(function, x)
        speed = f"{each:7.2f} {min(baselines) / each:9.1f}"
        print(f"{str(x.dtype)[6:]} {len(x):6}  {mode:8} {speed} {errors[0]:13.1e} {errors[1]:12.1e}", flush=True)

    for dtype in (getattr(torch, name) for name in args.dtypes):
        start = time.perf_counter()
        compiled = MolecularEnergy(molecule).compile_forces(dtype)
        print(f"compile_forces took {time.perf_counter() - start:.0f} s")
        for batch in args.batches:
            x = configurations[:batch].to(dtype)
            report("eager", with_forces(MolecularEnergy(molecule)), x)
            report("compiled", with_forces(compiled), x)


if __name__ == "__main__":
    main()
