"""Reference values for the built-in `dimer` and `insertion`, by plain Metropolis Monte Carlo.

    python scripts/benchmarks/particle_references.py dimer
    python scripts/benchmarks/particle_references.py insertion

It uses NumPy alone and writes the energies anew, so that it shares no code with the library. Error bars come from the
scatter between independent chains. The results go to scripts/references/.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).resolve().parents[1] / "references"


class Fluid:
    """Independent chains, each a periodic box of particles. Positions are (d, particles, chains)."""

    def __init__(self, count: int, dim: int, side: float, chains: int, rng: np.random.Generator) -> None:
        cells = int(np.ceil(count ** (1 / dim) - 1e-9))
        sites = np.indices((cells,) * dim).reshape(dim, -1)
        chosen = sites[:, :: sites.shape[1] // count][:, :count]
        self.x = np.repeat((chosen * side / cells)[..., None], chains, -1).astype(np.float32)
        self.side, self.rng = np.float32(side), rng

    def squared_distances(self, point: np.ndarray) -> np.ndarray:
        """From one point in each box, (d, chains), to the nearest image of every particle: (particles, chains)."""
        gap = self.x - point[:, None]
        gap -= self.side * np.rint(gap / self.side)
        return np.einsum("ijk,ijk->jk", gap, gap)

    def sweep(self, energy_of: Callable[[int, np.ndarray], np.ndarray], step: float) -> None:
        """One trial move for each particle. `energy_of(particle, squared distances)` is its energy in kT."""
        for particle in range(self.x.shape[1]):
            old = self.x[:, particle]
            new = (old + step * (2 * self.rng.random(old.shape, np.float32) - 1)) % self.side
            before, after = (self._energy(energy_of, particle, point) for point in (old, new))
            accepted = self.rng.standard_exponential(len(before)) > after - before
            self.x[:, particle] = np.where(accepted, new, old)

    def _energy(
        self, energy_of: Callable[[int, np.ndarray], np.ndarray], particle: int, point: np.ndarray
    ) -> np.ndarray:
        squares = self.squared_distances(point)
        squares[particle] = self.side**2
        return energy_of(particle, squares)


def lennard_jones(squares: np.ndarray, cutoff: float) -> np.ndarray:
    """Cut off, and shifted to zero there."""
    inverse = 1 / np.clip(squares, np.float32(1e-3), np.float32(cutoff**2))
    sixth = inverse * inverse * inverse
    return 4 * sixth * (sixth - 1) - np.float32(4 * (cutoff**-12 - cutoff**-6))


def dimer(sweeps: int, rng: np.random.Generator) -> dict:
    """−ln of the density of ξ in an unconstrained simulation, from narrow bins centred on 33 values."""
    side, width, chains = (16 / 0.7) ** 0.5, 0.35, 2048
    compact = (side - 4 * width) / 4
    fluid = Fluid(16, 2, side, chains, rng)

    def energy_of(particle: int, squares: np.ndarray) -> np.ndarray:
        pairs = lennard_jones(squares, 2 ** (1 / 6))
        if particle < 2:
            stretch = (np.sqrt(squares[1 - particle]) - compact - width) / width
            pairs[1 - particle] = 2 * (1 - stretch**2) ** 2
        return pairs.sum(0)

    counts = np.zeros((chains, 65))  # Bins of 1/64; every other one is reported.
    for sweep in range(sweeps):
        fluid.sweep(energy_of, 0.3)
        if sweep >= sweeps // 8:
            value = (np.sqrt(fluid.squared_distances(fluid.x[:, 0])[1]) - compact) / (2 * width)
            bins = np.rint(64 * value).astype(int)
            inside = (bins >= 0) & (bins <= 64)
            counts[inside, bins[inside]] += 1
    counts = counts[:, ::2]
    relative = counts / counts.mean(0)
    return {
        "at": np.linspace(0, 1, 33).tolist(),
        "delta_f": np.log(counts[:, 0].sum() / counts.sum(0)).round(5).tolist(),
        "stderr": ((relative - relative[:, :1]).std(0, ddof=1) / chains**0.5).round(5).tolist(),
        "walkers": chains,
    }


def insertion(sweeps: int, rng: np.random.Generator) -> dict:
    """Widom's method: ΔF = −kT ln⟨e^{−U/kT}⟩, for a test particle put anywhere in the fluid of 32."""
    side, temperature, chains, trials = (32 / 0.6) ** (1 / 3), 1.5, 1024, 64
    fluid = Fluid(32, 3, side, chains, rng)

    def energy_of(particle: int, squares: np.ndarray) -> np.ndarray:
        return lennard_jones(squares, side / 2).sum(0) / temperature

    factors = []
    for sweep in range(sweeps):
        fluid.sweep(energy_of, 0.25)
        if sweep >= sweeps // 8:
            points = fluid.side * rng.random((trials, 3, chains), np.float32)
            energies = np.stack([energy_of(-1, fluid.squared_distances(point)) for point in points])
            factors.append(np.exp(-np.minimum(energies, 60).astype(float)).mean(0))
    means = np.mean(factors, 0)
    return {
        "delta_f": round(-temperature * float(np.log(means.mean())), 5),
        "stderr": round(temperature * float(means.std(ddof=1) / means.mean()) / chains**0.5, 5),
        "walkers": chains,
    }


def main() -> None:
    methods = {"dimer": (dimer, 24000), "insertion": (insertion, 2400)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("system", choices=methods)
    parser.add_argument("--sweeps", type=int, help="of which the first eighth is discarded")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=FOLDER)
    options = parser.parse_args()
    method, sweeps = methods[options.system]
    sweeps = options.sweeps or sweeps
    result = method(sweeps, np.random.default_rng(options.seed)) | {"sweeps": sweeps, "seed": options.seed}
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / f"{options.system}.json").write_text(json.dumps(result) + "\n")
    print(result, f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
