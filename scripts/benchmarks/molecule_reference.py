"""Reference free energies of a peptide in vacuum, from OpenMM and pymbar alone.

    python scripts/benchmarks/molecule_reference.py alanine-dipeptide.prmtop alanine-dipeptide.crd --out reference

Well-tempered metadynamics on (φ, ψ) learns one bias for the charged molecule and one for the uncharged. The biases are
then frozen, so that what follows is equilibrium sampling, whose reweighting is exact however rough they are.

- profile.json: F(φ) at every 2.5 degrees, in kT, from independent runs under the first bias.
- charges.json: ΔF of turning every charge off, in kT, by MBAR over mixtures of the two biased states.

Errors are jackknife errors over the independent runs. The defaults take about 35 minutes of one core.
"""

import argparse
import json
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

GRID = np.arange(48) * 2 * np.pi / 48  # The nodes of the bias, along each angle.
BIAS_FACTOR = 10.0
STRIDE = 250  # Steps between hills, and between samples.
BIAS_GROUP = 1
MIXTURES = np.linspace(1, 0, 5)  # Factors on the Coulomb energy.
KJ = unit.kilojoule_per_mole


@dataclass(frozen=True)
class Peptide:
    topology: str
    coordinates: str
    phi: tuple[int, ...]
    psi: tuple[int, ...]
    temperature: float

    @property
    def kt(self) -> float:
        return (unit.MOLAR_GAS_CONSTANT_R * self.temperature * unit.kelvin).value_in_unit(KJ)

    def table(self, bias: np.ndarray) -> tuple:
        """The arguments of OpenMM's periodic spline, which repeats the first node at the end."""
        closed = self.kt * np.pad(bias, (0, 1), mode="wrap")
        return (*closed.shape, closed.ravel("F").tolist(), 0, 2 * np.pi, 0, 2 * np.pi)

    def context(self, coulomb: float, bias: np.ndarray, seed: int) -> tuple[openmm.Context, openmm.Force]:
        """The molecule with its Coulomb energy times `coulomb`, under bias[φ, ψ] in kT."""
        system = app.AmberPrmtopFile(self.topology).createSystem(rigidWater=False, removeCMMotion=False)
        (nonbonded,) = (force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
        for atom in range(system.getNumParticles()):
            charge, *rest = nonbonded.getParticleParameters(atom)
            nonbonded.setParticleParameters(atom, charge * coulomb**0.5, *rest)
            # Masses do not enter the distribution of positions, and heavy hydrogens allow steps of 2 fs.
            system.setParticleMass(atom, max(system.getParticleMass(atom), 4 * unit.dalton))
        for pair in range(nonbonded.getNumExceptions()):
            first, second, product, *rest = nonbonded.getExceptionParameters(pair)
            nonbonded.setExceptionParameters(pair, first, second, product * coulomb, *rest)
        spline = openmm.CustomCompoundBondForce(8, "bias(dihedral(p1, p2, p3, p4), dihedral(p5, p6, p7, p8))")
        spline.addTabulatedFunction("bias", openmm.Continuous2DFunction(*self.table(bias), True))
        spline.addBond([*self.phi, *self.psi])
        spline.setForceGroup(BIAS_GROUP)
        system.addForce(spline)
        integrator = openmm.LangevinMiddleIntegrator(self.temperature, 1.0, 0.002)
        integrator.setRandomNumberSeed(seed)
        context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
        context.setPositions(app.AmberInpcrdFile(self.coordinates).positions)
        context.setVelocitiesToTemperature(self.temperature, seed)
        return context, spline


def dihedral(x: np.ndarray, atoms: tuple[int, ...]) -> np.ndarray:
    first, axis, last = (x[..., atoms[k + 1], :] - x[..., atoms[k], :] for k in range(3))
    near, far = np.cross(first, axis), np.cross(axis, last)
    return np.arctan2(np.linalg.norm(axis, axis=-1) * (first * far).sum(-1), (near * far).sum(-1))


def advance(context: openmm.Context) -> np.ndarray:
    context.getIntegrator().step(STRIDE)
    return context.getState(getPositions=True).getPositions(asNumpy=True).value_in_unit(unit.nanometer)


def learn_bias(peptide: Peptide, coulomb: float, steps: int, seed: int) -> np.ndarray:
    bias = np.zeros((len(GRID), len(GRID)))
    context, spline = peptide.context(coulomb, bias, seed)
    for hill in range(steps // STRIDE):
        x = advance(context)
        along = [np.exp((np.cos(GRID - dihedral(x, atoms)) - 1) / 0.25**2) for atoms in (peptide.phi, peptide.psi)]
        bias += 1.5 * np.exp(-bias[along[0].argmax(), along[1].argmax()] / (BIAS_FACTOR - 1)) * np.outer(*along)
        if hill % 8 == 0:
            spline.getTabulatedFunction(0).setFunctionParameters(*peptide.table(bias))
            spline.updateParametersInContext(context)
    return bias - bias.max()


def sample(peptide: Peptide, coulomb: float, biases: list[np.ndarray], steps: int, seed: int) -> dict[str, np.ndarray]:
    """One run. `energy` and `bias` are (samples, 2), in kT, in the charged state and then the uncharged."""
    ends = [peptide.context(factor, bias, seed)[0] for factor, bias in zip((1, 0), biases, strict=True)]
    context, _ = peptide.context(coulomb, coulomb * biases[0] + (1 - coulomb) * biases[1], seed)
    context.getIntegrator().step(steps // 20)
    x = np.array([advance(context) for _ in range(steps // STRIDE)])
    values = np.empty((2, len(x), 2))
    for row, positions in enumerate(x):
        for column, end in enumerate(ends):
            end.setPositions(positions)
            for group in (0, BIAS_GROUP):
                state = end.getState(getEnergy=True, groups={group})
                values[group, row, column] = state.getPotentialEnergy().value_in_unit(KJ) / peptide.kt
    return {"energy": values[0], "bias": values[1], "phi": dihedral(x, peptide.phi), "x": x[::10].astype(np.float32)}


def jackknife(estimate: Callable[[list], np.ndarray], runs: list) -> tuple[np.ndarray, np.ndarray]:
    left_out = np.array([estimate(runs[:k] + runs[k + 1 :]) for k in range(len(runs))])
    return estimate(runs), left_out.std(0) * np.sqrt(len(runs) - 1)


def profile(runs: list[dict[str, np.ndarray]], bias: np.ndarray) -> dict:
    """Point values: the narrow kernel smooths only what a first guess at F leaves over, which is nearly flat."""
    guess_at_nodes = -np.log(np.exp(bias * BIAS_FACTOR / (BIAS_FACTOR - 1)).sum(1))
    series = np.fft.rfft(guess_at_nodes)[:-1] * 2 / len(GRID)

    def guess(phi: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(np.exp(1j * phi), series).real

    degrees = np.arange(-180, 180.1, 2.5)
    at, width = np.radians(degrees), np.radians(1.0)
    densities = []
    for run in runs:
        weight = np.exp(run["bias"][:, 0] + guess(run["phi"]))
        densities.append([weight @ np.exp((np.cos(run["phi"] - phi) - 1) / width**2) for phi in at])
    lowest = np.argmin(guess(at) - np.log(np.mean(densities, 0)))

    def estimate(some: list) -> np.ndarray:
        free_energy = guess(at) - np.log(np.mean(some, 0))
        return free_energy - free_energy[lowest]

    free_energy, stderr = jackknife(estimate, densities)
    return {"phi_degrees": degrees.tolist(), "free_energy_kT": free_energy.tolist(), "stderr_kT": stderr.tolist()}


def discharge(ladders: list[list[dict[str, np.ndarray]]]) -> dict:
    """MBAR over the biased mixtures, with the two unbiased ends as states that were not sampled."""
    import pymbar  # Not at the top: it starts JAX's threads, which must not be there when the workers fork.

    def estimate(some: list) -> np.ndarray:
        runs = [ladder[rung] for rung in range(len(MIXTURES)) for ladder in some]
        energy, bias, phi = (np.concatenate([run[key][::2] for run in runs]) for key in ("energy", "bias", "phi"))
        reduced = np.vstack([np.column_stack([MIXTURES, 1 - MIXTURES]) @ (energy + bias).T, energy.T])
        counts = [len(phi) // len(MIXTURES)] * len(MIXTURES) + [0, 0]
        mbar = pymbar.MBAR(reduced, counts, initialize="BAR", solver_protocol="robust")
        basin = (phi > 0) & (phi < np.radians(130))
        return np.array([mbar.f_k[-1] - mbar.f_k[-2], *(basin @ mbar.weights()[:, -2:])])

    value, stderr = jackknife(estimate, ladders)
    return {"delta_f_kT": value[0], "stderr_kT": stderr[0], "share_of_positive_phi_basin": value[1:].tolist()}


def main() -> None:
    def atoms(text: str) -> tuple[int, ...]:
        return tuple(map(int, text.split(",")))

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("topology")
    parser.add_argument("coordinates")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--phi", type=atoms, default=(4, 6, 8, 14))
    parser.add_argument("--psi", type=atoms, default=(6, 8, 14, 16))
    parser.add_argument("--temperature", type=float, default=300.0)
    parser.add_argument("--millions", type=float, default=1.4, help="millions of steps in each run of the profile")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    peptide = Peptide(args.topology, args.coordinates, args.phi, args.psi, args.temperature)
    steps = round(args.millions * 10**6)
    args.out.mkdir(parents=True, exist_ok=True)

    def write(name: str, content: dict) -> None:
        (args.out / name).write_text(json.dumps({"kT_kJ_per_mol": peptide.kt, **content}, indent=1))

    with ProcessPoolExecutor(args.workers) as pool:
        biases = list(pool.map(learn_bias, [peptide] * 2, (1, 0), [steps] * 2, (1, 2)))
        jobs = [pool.submit(sample, peptide, 1, biases, steps, 10 + run) for run in range(12)]
        ladder_jobs = [
            [
                pool.submit(sample, peptide, factor, biases, steps // 8, 100 + 10 * run + rung)
                for rung, factor in enumerate(MIXTURES)
            ]
            for run in range(8)
        ]
        runs = [job.result() for job in jobs]
        np.savez(args.out / "biased_samples.npz", bias=biases, x=[run["x"] for run in runs])
        write("profile.json", profile(runs, biases[0]))
        ladders = [[job.result() for job in ladder] for ladder in ladder_jobs]
    write("charges.json", discharge(ladders))


if __name__ == "__main__":
    main()
