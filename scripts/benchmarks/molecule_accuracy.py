"""Alanine dipeptide in vacuum at 300 K, against the OpenMM references that molecule_reference.py wrote.

    python scripts/benchmarks/molecule_accuracy.py profile alanine-dipeptide.prmtop alanine-dipeptide.crd --seconds 240
    python scripts/benchmarks/molecule_accuracy.py charges alanine-dipeptide.prmtop alanine-dipeptide.crd --seconds 180

`--seconds` covers reading and compiling too. A profile is fixed only up to a constant, so the two are compared after
the shift that makes their Boltzmann weights sum to the same; the errors are checked with both set to 0 at −180°.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.special import logsumexp

import neuralfe as nfe
from neuralfe import molecules

REFERENCES = Path(__file__).resolve().parents[1] / "references"
HIGHEST = 15.0  # kT above the minimum.


def profile(molecule: molecules.Molecule, seconds: float, seed: int, picture: Path | None) -> nfe.Result:
    phi = molecules.Dihedral(molecule, 4, 6, 8, 14)
    result = molecules.pmf(molecule, phi, between=(-180, 180), temperature=300, seconds=seconds, seed=seed)
    reference = json.loads((REFERENCES / "alanine_profile.json").read_text())
    at, kt = result.profile.at, reference["kT_kJ_per_mol"]
    exact, exact_error = (
        np.interp(at, reference["phi_degrees"], reference[k]) for k in ("free_energy_kT", "stderr_kT")
    )
    found, error = result.profile.delta_f / kt, result.profile.stderr / kt
    shifted = found + logsumexp(-found[:-1]) - logsumexp(-exact[:-1])
    low = exact < HIGHEST
    gap = shifted - exact
    sigmas = (found - exact + exact[0]) / np.sqrt(error**2 + exact_error**2 + exact_error[0] ** 2)
    print(f"{low.sum()} of {len(at)} points lie below {HIGHEST:g} kT. There, in kT:")
    print(f"  difference: largest {abs(gap[low]).max():.3f}, RMS {np.sqrt(np.mean(gap[low] ** 2)):.3f}")
    print(f"  largest standard error: ours {error[low].max():.3f}, the reference's {exact_error[low].max():.3f}")
    print(
        f"  difference over its error: largest {abs(sigmas[low]).max():.1f}, RMS {np.mean(sigmas[low] ** 2) ** 0.5:.1f}"
    )
    print(f"A whole turn: {found[-1]:.3f} ± {error[-1]:.3f} kT")
    if picture is not None:
        figure = Figure(figsize=(6.5, 4.5), layout="constrained")
        above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        above.plot(at, exact, color="#d55e00", label="OpenMM, reweighted metadynamics")
        above.plot(at, shifted, "o", markersize=3, color="#0072b2", label="neuralfe")
        above.legend(frameon=False, loc="upper left", fontsize="small")
        above.set(ylabel="F (kT)", ylim=(-1, 17))
        below.fill_between(at, -2 * exact_error, 2 * exact_error, color="#d55e00", alpha=0.25, linewidth=0)
        below.errorbar(at, gap, 2 * error, fmt="o", markersize=2, linewidth=0.7, color="#0072b2")
        below.set(xlabel="φ (degrees)", ylabel="difference, ± 2 SE", xticks=range(-180, 181, 60))
        figure.savefig(picture, dpi=100)
    return result


def charges(molecule: molecules.Molecule, seconds: float, seed: int, method: str) -> nfe.Result:
    began = time.perf_counter()
    system = molecules.alchemical_system(molecule, molecules.scale_charges(molecule, 0), temperature=300)
    result = getattr(nfe, method)(system, seconds=max(seconds - (time.perf_counter() - began), seconds / 4), seed=seed)
    reference = json.loads((REFERENCES / "alanine_charges.json").read_text())
    print(f"neuralfe: {result.delta_f * system.beta:.3f} ± {result.stderr * system.beta:.3f} kT")
    print(f"MBAR:     {reference['delta_f_kT']:.3f} ± {reference['stderr_kT']:.3f} kT")
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["profile", "charges"])
    parser.add_argument("files", nargs=2, help="the topology and the coordinates")
    parser.add_argument("--seconds", type=float, required=True)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", choices=["free_energy", "anneal"], default="free_energy", help="for the charges")
    parser.add_argument("--picture", type=Path, help="draw the profile to this file")
    args = parser.parse_args()
    wall, processor = time.perf_counter(), time.process_time()
    molecule = molecules.read_molecule(*args.files)
    if args.task == "profile":
        result = profile(molecule, args.seconds, args.seed, args.picture)
    else:
        result = charges(molecule, args.seconds, args.seed, args.method)
    print(result)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    print(f"{result.energy_evaluations:,} forces in {wall:.0f} s, with {processor:.0f} s of processor time")


if __name__ == "__main__":
    main()
