"""What materials.py runs in LAMMPS: `pip install "lammps[mpi]"`. Energies are in eV, and lengths in Å."""

import ctypes
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.calculators.lammps import Prism

# The MPI wheel puts its library where the loader does not look.
with suppress(OSError):
    ctypes.CDLL(str(Path(sys.prefix) / "lib" / "libmpi.so.12"), ctypes.RTLD_GLOBAL)

from lammps import lammps

COPPER, IRON = ("eam/alloy", "Cu01.eam.alloy", "Cu"), ("eam", "Fe.eam", "")


def opened(atoms: Atoms, commands: str) -> lammps:
    engine, box = lammps(cmdargs=["-screen", "none", "-log", "none"]), Prism(atoms.cell.array)
    x, y, z, *tilts = box.get_lammps_prism()
    engine.commands_string(
        f"units metal\natom_modify map array sort 0 0\n"
        f"region cell prism 0 {x} 0 {y} 0 {z} {' '.join(map(str, tilts))}\ncreate_box 1 cell"
    )
    places = box.vector_to_lammps(atoms.positions + 1e-3, wrap=True)
    engine.create_atoms(len(atoms), None, [1] * len(atoms), places.ravel().tolist())
    engine.commands_string(f"{commands}\nmass 1 {atoms.get_masses()[0]}")
    return engine


def embedded(potential: tuple[str, str, str], data: Path) -> str:
    return f'pair_style {potential[0]}\npair_coeff * * "{data / potential[1]}" {potential[2]}'


def embedded_calculator(potential: tuple[str, str, str], data: Path) -> Calculator:
    from ase.calculators.lammpslib import LAMMPSlib

    return LAMMPSlib(lmpcmds=embedded(potential, data).splitlines(), keep_alive=True)


def coexistence(atoms: Atoms, pair: str, guess: float, steps: int, seed: int) -> dict:
    """Half of a long cell is melted, and the two phases then settle at constant enthalpy (Morris and others, 1994)."""
    engine = opened(atoms, pair)
    engine.commands_string(f"""
        timestep 0.004
        velocity all create {2 * guess} {seed + 1} mom yes
        fix run all npt temp {guess} {guess} 0.2 aniso 0 0 2
        run 1500
        unfix run
        region half block INF INF INF INF INF $((zlo+zhi)/2) units box
        group melt region half
        fix run melt npt temp {2 * guess} {2 * guess} 0.2 z 0 0 2
        run 1000
        unfix run
        fix run melt npt temp {guess} {guess} 0.2 z 0 0 2
        run 500
        unfix run
        fix run all npt temp {guess} {guess} 0.2 aniso 0 0 2
        run 500
        unfix run
        fix run all nph aniso 0 0 2 ptemp {guess}
        timestep 0.003
        thermo 50
        run {steps // 4}
    """)
    blocks = []
    for _ in range(3 * steps // 4 // 50):
        engine.command("run 50 pre no post no")
        blocks.append(engine.get_thermo("temp"))
    engine.commands_string("compute order all orientorder/atom degrees 1 6\ncompute mean all reduce ave c_order[1]")
    engine.commands_string("thermo_style custom step c_mean\nrun 0")
    means = [part.mean() for part in np.array_split(blocks, 6)]
    order = engine.extract_compute("mean", 0, 0)
    return {"temperature": np.mean(means), "stderr": np.std(means, ddof=1) / 6**0.5, "blocks": means, "order": order}


def switching(
    atoms: Atoms, potential: tuple, data: Path, kelvin: float, evaluations: int, replicas: int
) -> list[float]:
    """βΔF to the Uhlenbeck–Ford fluid, by calphy's defaults: p = 50, σ = 1.5 Å, 1 fs, and a straight switch each way.

    Only the switches are counted as evaluations.
    """
    style, file, element = potential
    engine = opened(atoms, embedded(potential, data))
    engine.commands_string(f"""
        fix move all nve
        fix heat all langevin {2.5 * kelvin} {kelvin} 0.1 1 zero yes
        timestep 0.003
        run 2000
        unfix heat
        fix heat all langevin {kelvin} {kelvin} 0.1 2 zero yes
        timestep 0.001
        variable on equal 1
        variable off equal 1-v_on
        pair_style hybrid/scaled v_on {style} v_off ufm 7.5
        pair_coeff * * {style} "{data / file}" {element}
        pair_coeff * * ufm {50 * units.kB * kelvin} 1.5
        compute own all pair {style}
        compute fluid all pair ufm
        variable gap equal c_own-c_fluid
    """)
    works, steps = [], evaluations // 2
    for start in [1, 0] * replicas:
        engine.commands_string(f"""
            variable on equal {start}
            run 1000
            reset_timestep 0
            variable on equal ramp({start},{1 - start})
            fix mean all ave/time 1 {steps} {steps} v_gap
            run {steps}
        """)
        works.append(engine.extract_fix("mean", 0, 0) / (units.kB * kelvin))
        engine.command("unfix mean")
    return np.reshape(works, (-1, 2)).mean(1).tolist()


def table_step(atoms: Atoms, r: np.ndarray, pair: np.ndarray, kelvin: float, step: float, steps: int) -> tuple:
    """Seconds for one step of dynamics on a cubic table of `pair`, (2, points), and the energy at the start."""
    with tempfile.TemporaryDirectory() as folder:
        rows = [f"{k + 1} {x} {u} {-slope}" for k, (x, u, slope) in enumerate(zip(r, *pair, strict=True))]
        Path(folder, "table").write_text("\n".join(["PAIR", f"N {len(r)}", "", *rows, ""]))
        engine = opened(atoms, f'pair_style table spline {len(r)}\npair_coeff * * "{folder}/table" PAIR {r[-1]}')
    # As long a step as `step`, which is what the thermal speed covers in one.
    time_step = step / np.sqrt(units.kB * kelvin / atoms.get_masses()[0]) / units.fs / 1000
    engine.commands_string(f"velocity all create {kelvin} 1\nfix move all nve\ntimestep {time_step}\nrun 0")
    energy, times = engine.get_thermo("pe"), []
    for skin in (0.7, 1.0, 1.4):
        engine.command(f"neighbor {skin} bin")
        began = time.process_time()
        engine.command(f"run {steps}")
        times.append((time.process_time() - began) / steps)
    return min(times), energy
