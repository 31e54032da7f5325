"""Crystals from few evaluations: crystals.py published | frenkel-ladd | copper | coverage | overhead | chgnet."""

import math
import sys
import time

import numpy as np
import torch
from result_tables import save_table

import neuralfe as nfe
from neuralfe.catalog.crystals import cubic_ice, lennard_jones
from neuralfe.result import with_error

NOTE = "Times are one core, CPU seconds, on a loaded machine."


def state_of(solid, energy=None):
    start = solid.sites.float()
    return nfe.State(energy or solid.energy, start=start, beta=solid.beta, box=solid.side, symmetries="translation")


def timed(state, evaluations, seed):
    began = time.process_time()
    return nfe.free_energy(state, evaluations=evaluations, seed=seed), time.process_time() - began


def published():
    rows = []
    cases = [("cubic ice", cubic_ice(2), 10_000, 3), ("cubic ice", cubic_ice(3), 50_000, 1)]
    for name, solid, evaluations, seeds in [*cases, ("Lennard-Jones", lennard_jones(4), 50_000, 1)]:
        for seed in range(seeds):
            (result, seconds), atoms = timed(state_of(solid), evaluations, seed), len(solid.sites)
            value, error = solid.beta * result.delta_f / atoms, solid.beta * result.stderr
            rows.append([name, atoms, f"{evaluations:,}", with_error(value, error / atoms), solid.published])
            rows[-1] += [f"{error:.4f}", result.reliable, f"{seconds:.0f}"]
    columns = ["crystal", "atoms", "evaluations", "βF/N", "published", "error of the cell, kT", "reliable", "seconds"]
    save_table("crystals", "Crystals, against Wirnsberger and others (2022)", columns, rows, note=NOTE)


def frenkel_ladd(reduced, sites, side, evaluations, replicas):
    """βF of each replica, by calphy's recipe: springs from the mean squared displacement, a fixed centre of mass,
    Langevin dynamics, a polynomial switch to the Einstein crystal and back, and the mean of the two works.
    """
    generator, count = torch.Generator().manual_seed(0), len(sites)

    def noise():
        values = torch.randn(replicas, count, 3, generator=generator)
        return values - values.mean(1, keepdim=True)

    def crystal(u):
        u = u.detach().requires_grad_()
        value = reduced(sites.float() + u)
        return value.detach().double(), -torch.autograd.grad(value.sum(), u)[0]

    shake = 1e-3 * side * noise()
    spring = torch.tensor(float(-(crystal(shake)[1] * shake).sum() / shake.square().sum()))
    step = 0.25 / math.sqrt(spring)  # About 25 steps to a typical period, as 5 fs is in ice.

    def run(u, lams):
        """BAOAB. Returns the end, the work, and the mean squared displacement of the second half."""
        velocity, work, squares, keep = noise(), 0.0, 0.0, math.exp(-0.25 / 4)
        for done, (before, lam) in enumerate(zip([lams[0], *lams], lams, strict=False)):
            value, force = crystal(u)
            work += (lam - before) * ((spring * u.square()).sum((1, 2)) / 2 - value)
            velocity = velocity + step * ((1 - lam) * force - lam * spring * u)
            u = u + step / 2 * velocity
            velocity = keep * velocity + math.sqrt(1 - keep**2) * noise()
            u = u + step / 2 * velocity
            squares += u.square().mean((1, 2), keepdim=True) * (2 * done >= len(lams)) * 2 / len(lams)
        return u, work, squares

    u, _, squares = run(shake, [0.0] * (evaluations // 10))
    spring, t = 1 / squares, np.linspace(0, 1, evaluations * 9 // 20)
    lams = (t**5 * (70 * t**4 - 315 * t**3 + 540 * t**2 - 420 * t + 126)).tolist()
    there, back = run(u, lams)[1], run(noise() / spring.sqrt(), lams[::-1])[1]  # Exact draws need no settling.
    einstein = 1.5 * (count - 1) * (spring.flatten().double() / 2 / math.pi).log() - 1.5 * math.log(count)
    return (einstein - math.log(side**3 / count) - (there - back) / 2).numpy()


def against_frenkel_ladd():
    ice, rows = cubic_ice(), []
    theirs = frenkel_ladd(lambda x: ice.beta * ice.energy(x), ice.sites, ice.side, 10_000, 10)
    ours = np.array([ice.beta * timed(state_of(ice), 10_000, seed)[0].delta_f for seed in range(10, 15)])
    for name, values in (("Frenkel–Ladd, both ways", theirs), ("neuralfe", ours)):
        mean = with_error(values.mean() - 64 * ice.published, values.std(ddof=1) / math.sqrt(len(values)))
        rows.append(
            [name, len(values), mean, f"{values.std(ddof=1):.4f}", f"{values.var(ddof=1) / ours.var(ddof=1):.0f}"]
        )
    columns = ["method", "runs", "mean error, kT", "SD of a run, kT", "variance over ours"]
    note = "The switch follows calphy's recipe, but is written out in the script: calphy itself needs LAMMPS."
    save_table("crystals_frenkel_ladd", "Cubic ice, 64 atoms, 10,000 evaluations a run", columns, rows, note=note)


def batched_emt(atoms):
    """ASE's EMT for one element, fast enough for a long integration. It is checked against ASE's own."""
    from ase.calculators.emt import beta
    from ase.neighborlist import neighbor_list

    atoms.get_potential_energy()
    emt, (first, second, images) = atoms.calc, neighbor_list("ijS", atoms, atoms.calc.rc_list + 0.1)
    p, once = {name: float(value[0]) for name, value in emt.par.items()}, 9 * (second - first) + images @ [4, 2, 1] > 0
    first, second, shift = map(torch.tensor, (first[once], second[once], images[once] @ atoms.cell.array))

    def energy(x):
        y = x.permute(2, 1, 0).contiguous()
        r = (y.index_select(1, second) - y.index_select(1, first) + shift.T[..., None].to(x)).square().sum(0).sqrt()
        cut = torch.sigmoid(emt.acut * (emt.rc - r))
        each = cut * (p["eta2"] * (beta * p["s0"] - r)).exp()
        density = torch.zeros_like(y[0]).index_add(0, first, each).index_add(0, second, each)
        s = -(density * p["inv12gamma1"]).log() / (beta * p["eta2"])
        own = p["E0"] * ((1 + p["lambda"] * s) * (-p["lambda"] * s).exp() - 1) + 6 * p["V0"] * (-p["kappa"] * s).exp()
        return own.sum(0) + 2 * p["neghalfv0overgamma2"] * (cut * (p["kappa"] * (p["s0"] - r / beta)).exp()).sum(0)

    shaken = atoms.copy()
    shaken.rattle(0.12)
    assert abs(energy(torch.tensor(shaken.positions[None])).item() - emt.get_potential_energy(shaken)) < 1e-4
    return energy


def copper():
    import tempfile

    from ase import units
    from ase.build import bulk
    from ase.calculators.emt import EMT
    from ase.vibrations import Vibrations

    from neuralfe.crystals import crystal

    atoms = bulk("Cu", cubic=True).repeat(2)
    atoms.calc = EMT()

    def wavelength(mass, kelvin):
        return 1e10 * units._hplanck / math.sqrt(2 * math.pi * mass * units._amu * units._k * kelvin)

    with tempfile.TemporaryDirectory() as folder:
        vibrations, kt = Vibrations(atoms, name=f"{folder}/modes", delta=0.003), 20 * units.kB
        vibrations.run()
        phonons = np.log(np.sort(np.abs(vibrations.get_energies()))[3:] / kt).sum()
    whole = math.log(atoms.get_volume() / 32 / wavelength(atoms.get_masses().sum(), 20) ** 3)
    cold = f"{atoms.get_potential_energy() + kt * (phonons - whole):.6f}, ASE's phonons"

    energy, kt = batched_emt(atoms), 1000 * units.kB
    runs = frenkel_ladd(lambda x: energy(x) / kt, torch.tensor(atoms.positions), atoms.cell[0, 0], 12_000, 48)
    runs = kt * (runs + 96 * math.log(wavelength(atoms.get_masses()[0], 1000)))
    hot = f"{with_error(runs.mean(), runs.std(ddof=1) / 48**0.5)}, Frenkel–Ladd with 576,000 evaluations"
    rows = []
    for kelvin, evaluations, reference in ((20, 1000, cold), (1000, 5000, hot)):
        result, seconds = timed(crystal(atoms, temperature=kelvin), evaluations, 0)
        rows.append([kelvin, f"{evaluations:,}", with_error(result.delta_f, result.stderr)])
        rows[-1] += [f"{result.diagnostics['harmonic']:.6f}", reference, result.reliable, f"{seconds:.0f}"]
    columns = ["K", "evaluations", "F, eV", "harmonic, eV", "reference, eV", "reliable", "seconds"]
    save_table("crystals_copper", "Copper by ASE's EMT, 32 atoms", columns, rows, note=NOTE)


def coverage():
    solid = lennard_jones(2, kt=1.0)
    long = nfe.free_energy(state_of(solid), evaluations=100_000, seed=1000)
    results = [timed(state_of(solid), 3000, seed)[0] for seed in range(100)]
    scores = np.array([(result.delta_f - long.delta_f) / result.stderr for result in results])
    covered = sum(result.interval[0] < long.delta_f < result.interval[1] for result in results)
    row = [covered, sum(result.reliable for result in results), f"{np.median([r.stderr for r in results]):.3f}"]
    row += [f"{scores.mean():+.2f}", f"{scores.std():.2f}", f"{np.abs(scores).max():.1f}"]
    columns = ["95% intervals that hold", "reliable", "median error, kT", "mean z", "SD of z", "largest |z|"]
    note = f"The reference is one run of 100,000 evaluations, with an error of {long.stderr:.4f} kT."
    title = "100 seeds of a Lennard-Jones crystal of 32 atoms, 3,000 evaluations each"
    save_table("crystals_coverage", title, columns, [row], note=note)


def overhead():
    """Our own time, as a part of a job whose evaluations take 10 ms each."""
    from neuralfe.catalog.coupled import SUITE

    rows, regression, ice, large = [], SUITE["regression"], cubic_ice(), lennard_jones(4)
    cases = [
        ("cubic ice, 64 atoms", ice, lambda energy: state_of(ice, energy)),
        ("Lennard-Jones, 256 atoms", large, lambda energy: state_of(large, energy)),
        ("regression", regression, lambda energy: nfe.State(energy, start=regression.start, bounds=regression.bounds)),
    ]
    for name, source, build in cases:
        inside = [0.0]

        def forces(x, source=source, inside=inside):
            began = time.process_time()
            with torch.enable_grad():
                point = torch.tensor(x, dtype=torch.float32, requires_grad=True)
                value = source.energy(point)
                answer = value.detach().numpy(), -torch.autograd.grad(value.sum(), point)[0].numpy()
            inside[0] += time.process_time() - began
            return answer

        state = build(nfe.black_box(forces))
        inside[0] = 0.0
        result, seconds = timed(state, 10_000, 0)
        own = (seconds - inside[0]) / result.energy_evaluations
        rows.append([name, f"{1e3 * own:.2f}", f"{own / (own + 0.01):.0%}"])
    columns = ["system", "our ms an evaluation", "of the time, at 10 ms an evaluation"]
    save_table("costly_overhead", "Overhead, in jobs of 10,000 evaluations", columns, rows, note=NOTE)


def chgnet():
    """The example of docs/crystals.md."""
    from ase.build import bulk
    from chgnet.model import CHGNetCalculator

    from neuralfe.crystals import crystal

    atoms = bulk("Si", cubic=True)
    atoms.calc = CHGNetCalculator()
    result, seconds = timed(crystal(atoms, temperature=600), 1000, 0)
    print(result)
    row = [
        result.energy_evaluations,
        with_error(result.delta_f, result.stderr),
        f"{result.diagnostics['harmonic']:.4f}",
    ]
    columns = ["evaluations", "F, eV", "harmonic, eV", "reliable", "seconds"]
    title = "Silicon by CHGNet 0.4.2, 8 atoms, 600 K"
    save_table("crystals_chgnet", title, columns, [[*row, result.reliable, f"{seconds:.0f}"]], note=NOTE)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (published, copper, coverage, overhead, chgnet)}
    (jobs | {"frenkel-ladd": against_frenkel_ladd})[sys.argv[1]]()
