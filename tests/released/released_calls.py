"""A small, seeded call of every public function of release 0.1.0, written against its public names alone.

    PYTHONPATH=CHECKOUT_OF_F4A5FF4 python tests/released/released_calls.py > tests/fixtures/released_outputs.json

Each call returns named values. A `Result` may differ by its noise; whatever else is returned may not differ at all.
"""

import json
import math
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import torch

import neuralfe as nfe

FIELDS = ("profile", "samples", "record", "sampler", "average", "mean_work", "unit")
CALLS = {}


def call(function):
    CALLS[function.__name__] = function
    return function


def summary(result):
    """The parts of a result that are compared, as plain values."""
    plain = {name: getattr(result, name) for name in ("delta_f", "stderr", "reliable", "seed", "unit")}
    plain["filled"] = [name for name in FIELDS if getattr(result, name) is not None]
    if result.record is not None:
        plain["filled"] += [f"record.{name}" for name, part in vars(result.record).items() if part is not None]
    if result.profile is not None:
        plain["profile"] = {name: getattr(result.profile, name).tolist() for name in ("at", "delta_f", "stderr")}
    if result.average is not None:
        plain["average"] = {name: np.ravel(getattr(result.average, name)).tolist() for name in ("value", "stderr")}
    if result.samples is not None:
        plain["sample_shape"] = list(result.samples.x.shape[1:])
    return plain


def numbers(*values):
    return [float(number) for value in values for number in np.ravel(value)]


def energy(x, lam):
    return ((1 + lam) * (x - lam) ** 2 / 2 + 0.1 * lam * x**4).sum(-1)


def well(energy=energy, **options):
    return nfe.System(
        energy, **({"beta": 2.0, "start": torch.distributions.Normal(torch.zeros(1), 0.5**0.5)} | options)
    )


def first(x):
    return x[:, 0]


@cache
def work():
    quantiles = torch.special.ndtri((torch.arange(400, dtype=torch.float64) + 0.5) / 400).numpy()
    rng = np.random.default_rng(0)
    return rng.permutation(2 + 1.2 * quantiles), rng.permutation(-0.56 + 1.2 * quantiles)[:300]


@call
def analyze():
    both, one = nfe.analyze(*work(), beta=1.0), nfe.analyze(work()[0], beta=1.0)
    return {"both": both, "one": one, "exactly": numbers(both.delta_f, one.delta_f, one.mean_work)}


@call
def work_figure():
    return {"panels": [len(nfe.work_figure(nfe.analyze(*work(), beta=1.0)).axes)]}


@call
def load_result():
    result = nfe.load_result(Path(__file__).parents[1] / "fixtures" / "format-1" / "result.json")
    return {"result": result, "exactly": numbers(result.delta_f, result.stderr, result.interval)}


@call
def anneal():
    return {"result": nfe.anneal(well(start=torch.zeros(1)), seed=0)}


@call
def free_energy():
    return {"result": nfe.free_energy(well(), target_stderr=6e-5, observable=first, seed=0)}


@call
def jarzynski():
    def ring(y):
        return 10 * (y.square().sum(-1) - 1) ** 2 + y[:, 0]

    def angle(y):
        return torch.atan2(y[:, 1], y[:, 0])

    options = {"paths": 2000, "steps": 32, "seed": 0}
    curved = nfe.CoordinateSystem(
        ring, angle, beta=1.0, start=torch.tensor([1.0, 0.0]), between=(0, 1), duration=0.1, max_heat=1
    )
    draws = nfe.Samples(0.5**0.5 * torch.randn(4000, 1, generator=torch.Generator().manual_seed(0)))
    return {
        "plain": nfe.jarzynski(well(), observable=first, **options),
        "escorted": nfe.jarzynski(well(), escort=lambda x, lam, t: 0 * x + 0.8, **options),
        "ode": nfe.jarzynski(well(protocol=nfe.ODEProtocol(lambda lam, t: 1 - lam), between=(0, None)), **options),
        "samples": nfe.jarzynski(well(start=draws), **options),
        "coordinate": nfe.jarzynski(curved, **options),
    }


@call
def black_box():
    def spring(x, lam):
        return (1 + lam) * (x**2).sum(-1) / 2, -(1 + lam) * x

    return {"result": nfe.jarzynski(well(nfe.black_box(spring)), paths=2000, steps=16, seed=0)}


@call
def merge():
    return {"result": nfe.merge([nfe.jarzynski(well(), paths=1000, steps=8, seed=seed) for seed in (0, 1)])}


@call
def thermodynamic_integration():
    return {"result": nfe.thermodynamic_integration(well(), points=5, seed=0)}


@call
def fluctuation_theorem():
    protocols = {
        "feedback": nfe.FeedbackProtocol(lambda x, lam, t: 1 + 0.2 * (x[:, 0] - lam)),
        "noisy": nfe.NoisyProtocol(lambda lam, t: 1.0, epsilon=0.05),
    }
    options = {"paths": 4000, "steps": 16, "seed": 0}
    return {name: nfe.fluctuation_theorem(well(protocol=p), **options) for name, p in protocols.items()}


@cache
def trained():
    return nfe.train(well(), start_map="affine", seed=0)


@call
def train():
    return {"kind": trained().kind, "steps": [trained().steps], "history": bool(trained().history)}


@call
def estimate():
    return {"result": nfe.estimate(trained(), paths=4000, observable=first, seed=1)}


@call
def load():
    with tempfile.TemporaryDirectory() as folder:
        trained().save(folder)
        return {"result": nfe.estimate(nfe.load(folder, well()), paths=4000, seed=2)}


@call
def learn_protocol():
    return {"result": nfe.estimate(nfe.learn_protocol(well(), steps=8, seed=0), paths=4000, seed=1)}


@call
def fit_ansatz():
    fit = nfe.fit_ansatz(well(), nfe.Basis.cells(-1, 2, 3), steps=16, paths=2000, iterations=2, seed=0)
    return {"result": nfe.estimate(fit.sampler, paths=4000, seed=1), "size": [len(fit.coefficients), fit.rank]}


@call
def solve_pde():
    solution, x = nfe.solve_pde(well(), cells=64, domain=(-4, 4)), np.array([0.0, 0.5])
    return {
        "exactly": numbers(solution.delta_f, solution.control(x, 0.5), solution.density(x, 0.5)),
        "result": nfe.estimate(solution.sampler(16), paths=2000, seed=0),
    }


def shaken(molecule):
    offsets = torch.arange(2 * molecule.atoms * 3, dtype=torch.float64).square().sin().reshape(2, -1, 3)
    return molecule.positions.double() + 0.01 * offsets


@call
def dichloroethane():
    from neuralfe import molecules as m

    vacuum, solvated = m.dichloroethane(), m.dichloroethane("obc2")
    x = shaken(vacuum)
    kinds = m.Distance(vacuum, 0, 3), m.Angle(vacuum, 0, 1, 2), m.Dihedral(vacuum, 0, 1, 2, 3)
    return {
        "energies": numbers(m.MolecularEnergy(vacuum)(x), m.MolecularEnergy(solvated)(x)),
        "coordinates": numbers(*(coordinate(x) for coordinate in kinds)),
    }


@call
def scale_charges():
    from neuralfe import molecules as m

    molecule = m.dichloroethane()
    return {"energies": numbers(m.MolecularEnergy(m.scale_charges(molecule, 0.5))(shaken(molecule)))}


@call
def alchemical_system():
    from neuralfe import molecules as m

    molecule = m.dichloroethane()
    system = m.alchemical_system(
        molecule, m.scale_charges(molecule, 0), temperature=300, unit="kcal/mol", compiled=False
    )
    energies = system.energy(shaken(molecule), torch.tensor(0.3, dtype=torch.float64))
    return {"exactly": numbers(system.beta, energies), "unit": system.unit}


@call
def coordinate_system():
    from neuralfe import molecules as m

    molecule = m.dichloroethane()
    system = m.coordinate_system(
        molecule, m.Distance(molecule, 0, 3), between=(0.43, 0.4), temperature=300, compiled=False
    )
    return {"exactly": numbers(system.beta, system.between, system.energy(shaken(molecule))), "unit": system.unit}


@call
def read_molecule():
    """And `write_molecule`, whose files it reads."""
    from neuralfe import molecules as m

    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "system.xml"), Path(folder, "structure.pdb")
        m.write_molecule(m.dichloroethane(), *files)
        molecule = m.read_molecule(*files)
    return {"exactly": numbers(molecule.masses, molecule.positions, m.MolecularEnergy(molecule)(shaken(molecule)))}


@call
def write_structures():
    from neuralfe import molecules as m

    molecule = m.dichloroethane()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "structures.pdb")
        m.write_structures(file, molecule, shaken(molecule), torch.tensor([0.0, -math.log(2)]))
        return {"atoms": "\n".join(line for line in file.read_text().splitlines() if line.startswith("HETATM"))}


@call
def pmf():
    from neuralfe import molecules as m

    molecule = m.dichloroethane()
    return {"result": m.pmf(molecule, m.Dihedral(molecule, 0, 1, 2, 3), between=(180, 160), temperature=300, seed=0)}


def outputs(name):
    return {key: summary(value) if isinstance(value, nfe.Result) else value for key, value in CALLS[name]().items()}


if __name__ == "__main__":
    print(json.dumps({name: outputs(name) for name in CALLS}, indent=1))
