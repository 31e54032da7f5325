"""`free_energy` with its defaults, beside exact answers. Errors are in kT."""

import argparse
import time

from trial_systems import TRAPS, TRIALS

import neuralfe as nfe
from neuralfe.catalog import built_in

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", default=["harmonic", "quartic", "chain", *TRIALS, *TRAPS])
parser.add_argument("--seconds", type=float, help="for each system; without it, counts are fixed")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()

print("| system | dimensions | error | standard error | weight SD | seconds | reliable | method |\n" + "|---" * 8 + "|")
for name in arguments.names:
    entry = (TRIALS | TRAPS)[name]() if name in TRIALS | TRAPS else built_in(name)
    began, beta = time.perf_counter(), entry.system.beta
    result = nfe.free_energy(entry.system, seconds=arguments.seconds, seed=arguments.seed)
    cells = [name, entry.system.dim, f"{beta * (result.delta_f - entry.exact):+.1e}", f"{beta * result.stderr:.1e}"]
    cells += [f"{result.weight_sd:.2g}", f"{time.perf_counter() - began:.0f}", "yes" if result.reliable else "no"]
    print("|", " | ".join(map(str, [*cells, result.method])), "|", flush=True)
    for warning in (*result.warnings, *filter(None, [result.diagnostics.get("failed_audit")])):
        print(f"<!-- {warning} -->")
