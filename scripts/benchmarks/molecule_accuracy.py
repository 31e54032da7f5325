"""Alanine dipeptide in vacuum at 300 K, against the OpenMM references that molecule_reference.py wrote.

    python scripts/benchmarks/molecule_accuracy.py profile|map|charges FILES --seconds S
    python scripts/benchmarks/molecule_accuracy.py peptide FILES --seconds S --seed K

FILES are alanine-dipeptide.prmtop and .crd, from data/alanine-dipeptide-gbsa of openmmtools. `peptide` repeats the
alanine four times, and solvates that in OBC2 with Amber's ff14SB. Each run sets its row of the saved table.

`--seconds` covers reading too. A profile is fixed only up to a constant, so the two are compared after the shift that
makes their Boltzmann weights sum to the same; the errors are checked with both set to 0 at −180°.
"""

import argparse
import json
import resource
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from openmm import app
from result_tables import SCRIPTS, save_table
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp

import neuralfe as nfe
from neuralfe import molecules
from neuralfe.plots.contours import contour_figure
from neuralfe.result import with_error

REFERENCES = Path(__file__).resolve().parents[1] / "references"
HIGHEST = 15.0  # kT above the minimum.


def profile(
    molecule: molecules.Molecule, seconds: float, seed: int, picture: Path | None
) -> tuple[nfe.Result, str, str]:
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
    against = f"largest difference {abs(gap[low]).max():.2f}, or {abs(sigmas[low]).max():.1f} joint errors"
    return result, f"largest error {error[low].max():.3f} below {HIGHEST:g}", against


def both_dihedrals(molecule: molecules.Molecule, seconds: float, seed: int, picture: Path | None) -> tuple:
    """Summed over ψ, the map is the profile along φ."""
    twists = [molecules.Dihedral(molecule, *atoms) for atoms in ((4, 6, 8, 14), (6, 8, 14, 16))]
    result = molecules.pmf(molecule, twists, between=(-180, 180), temperature=300, seconds=seconds, seed=seed)
    reference = json.loads((REFERENCES / "alanine_profile.json").read_text())
    free, error = (part / reference["kT_kJ_per_mol"] for part in (result.profile.delta_f, result.profile.stderr))
    summed = -logsumexp(-free.reshape(37, 37)[:-1, :-1], axis=1)
    exact = np.interp(np.arange(-180, 180, 10), reference["phi_degrees"], reference["free_energy_kT"])
    gap = summed + logsumexp(-summed) - exact - logsumexp(-exact)
    if picture is not None:
        contour_figure(result, ["φ (degrees)", "ψ (degrees)"]).savefig(picture, dpi=80)
    return (
        result,
        f"largest error {error[free < 10].max():.3f} below 10",
        f"summed over ψ: largest difference {abs(gap).max():.2f}",
    )


def in_kt(system: nfe.System, result: nfe.Result) -> str:
    return with_error(result.delta_f * system.beta, result.stderr * system.beta)


def charges(molecule: molecules.Molecule, seconds: float, seed: int, method: str) -> tuple:
    began = time.perf_counter()
    system = molecules.alchemical_system(molecule, molecules.scale_charges(molecule, 0), temperature=300)
    result = getattr(nfe, method)(system, seconds=seconds - (time.perf_counter() - began), seed=seed)
    reference = json.loads((REFERENCES / "alanine_charges.json").read_text())
    return result, in_kt(system, result), f"{reference['delta_f_kT']:.3f} ± {reference['stderr_kT']:.3f}"


def tetrapeptide(dipeptide: molecules.Molecule) -> molecules.Molecule:
    """The screw that carries the cap's C–C=O onto the alanine's places each further residue."""
    x, (cap, alanine, end) = dipeptide.positions.numpy(), dipeptide.topology.residues()
    source, target = x[[1, 4, 5]], x[[8, 14, 15]]
    turn = Rotation.align_vectors(target - target[1], source - source[1])[0]
    topology, positions = app.Topology(), []
    chain = topology.addChain()
    for residue, screws in [(cap, 0), *((alanine, count) for count in range(4)), (end, 3)]:
        added = topology.addResidue(residue.name, chain)
        for atom in residue.atoms():
            topology.addAtom(atom.name, atom.element, added)
            positions.append(x[atom.index])
            for _ in range(screws):
                positions[-1] = turn.apply(positions[-1] - source[1]) + target[1]
    topology.createStandardBonds()
    system = app.ForceField("amber14/protein.ff14SB.xml").createSystem(topology)
    return molecules.Molecule.from_openmm(system, np.array(positions), topology)


def peptide(molecule: molecules.Molecule, seconds: float, seed: int) -> tuple:
    system = molecules.solvation(tetrapeptide(molecule), temperature=300)
    result = nfe.free_energy(system, seconds=seconds, seed=seed)
    return (
        result,
        f"{in_kt(system, result)}, in {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB",
        "",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["profile", "map", "charges", "peptide"])
    parser.add_argument("files", nargs=2, help="the topology and the coordinates")
    parser.add_argument("--seconds", type=float, required=True)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", choices=["free_energy", "anneal"], default="free_energy", help="for the charges")
    parser.add_argument("--picture", type=Path, help="draw the profile or the map to this file")
    parser.add_argument("--note", default="", help="for the table")
    args = parser.parse_args()
    began = time.perf_counter()
    given = molecules.read_molecule(*args.files), args.seconds, args.seed
    name, (result, found, against) = {
        "profile": lambda: ("profile along φ", profile(*given, args.picture)),
        "map": lambda: ("map over φ and ψ", both_dihedrals(*given, args.picture)),
        "charges": lambda: (f"uncharging, by {args.method}", charges(*given, args.method)),
        "peptide": lambda: ("solvation of the tetrapeptide, 52 atoms", peptide(*given)),
    }[args.task]()
    print(result)
    row = [
        name,
        str(args.seed),
        f"{time.perf_counter() - began:.0f}",
        found,
        "yes" if result.reliable else "no",
        against,
    ]
    saved = SCRIPTS / "results" / "molecule_accuracy.json"
    rows = [old for old in (json.loads(saved.read_text())["rows"] if saved.exists() else []) if old[:2] != row[:2]]
    columns = ["task", "seed", "seconds", "neuralfe", "reliable", "OpenMM's reference"]
    command = "python scripts/benchmarks/molecule_accuracy.py TASK FILES --seconds S --seed K"
    save_table("molecule_accuracy", "Alanine, in kT", columns, sorted([*rows, row]), note=args.note, command=command)


if __name__ == "__main__":
    main()
