"""`neuralfe crystal`, `liquid` and `transition`."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from neuralfe.cli.evaluations import KeptEvaluations
from neuralfe.cli.job import FOLDER, Job, job_options
from neuralfe.cli.output import json_option
from neuralfe.errors import InputError, positive, whole

if TYPE_CHECKING:
    from neuralfe.crystals.state import Phase
    from neuralfe.result import Result

Command = Callable[..., None]
_FILE = click.Path(path_type=Path)


def _options(temperatures: Callable[[Command], Command], pressure: dict[str, Any]) -> Callable[[Command], Command]:
    listed = [
        click.option(
            "--calculator", required=True, metavar="FILE.py:NAME", help="An ASE calculator, or what makes one."
        ),
        temperatures,
        click.option("--pressure", type=float, metavar="P", **pressure),
        click.option("--repeat", type=int, default=1, metavar="N", help="Repeat the cell N times along each edge."),
        click.option("--evaluations", type=int, metavar="N", help="Calculator calls. 10,000 a phase if no --seconds."),
        click.option(
            "--out", type=FOLDER, metavar="DIR", help="Write the result, and keep evaluations so as to resume."
        ),
        job_options,
        json_option,
    ]

    def decorated(command: Command) -> Command:
        for option in reversed(listed):
            command = option(command)
        return command

    return decorated


_of_one_phase = _options(
    click.option("--temperature", required=True, metavar="K[,K…]", help="In kelvin. Several make a sweep."),
    {"help": "In GPa. The cell is then free, and the result is G."},
)


@click.command()
@click.argument("structure", type=_FILE)
@_of_one_phase
def crystal(**options: Any) -> None:
    """A crystal's free energy in eV: F at fixed cell, or G at a pressure.

    STRUCTURE is any periodic structure that ASE reads, such as a CIF, POSCAR or extended XYZ file. With --out, the same
    command resumes a job that was killed.
    """
    _one_phase(True, **options)


@click.command()
@click.argument("structure", type=_FILE)
@_of_one_phase
def liquid(**options: Any) -> None:
    """A liquid's free energy in eV: F at fixed volume, or G at a pressure.

    STRUCTURE gives the atoms and the cell, and may be the crystal's. With --out, the same command resumes a job that
    was killed.
    """
    _one_phase(False, **options)


def _one_phase(
    solid: bool,
    structure: Path,
    calculator: str,
    temperature: str,
    pressure: float | None,
    repeat: int,
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    kelvins, job = _kelvins("--temperature", temperature), Job(out, **options)

    import numpy as np

    from neuralfe.crystals.state import Crystal, Liquid

    atoms = _atoms(structure, repeat)
    atoms.calc = _calculator(calculator)
    phase = (Crystal if solid else Liquid)(atoms, kelvins[-1], pressure, np.array(kelvins) if kelvins[1:] else None)
    asked = kelvins if kelvins[1:] else kelvins[0]
    settings = {"structure": str(structure), "calculator": calculator, "temperature": asked}
    job.finish(_run(job, phase, asked), as_json, settings | {"pressure": pressure, "repeat": repeat})


@click.command()
@click.argument("first", type=_FILE)
@click.argument("second", type=_FILE)
@_options(
    click.option("--between", required=True, metavar="T1,T2", help="Where to look, in kelvin."),
    {"help": "In GPa.", "required": True},
)
def transition(
    first: Path,
    second: Path,
    calculator: str,
    between: str,
    pressure: float,
    repeat: int,
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """The temperature at which two phases are equally stable, such as a melting point.

    FIRST is a crystal's structure. SECOND is another's, or the word liquid. With --out, the same command resumes a job
    that was killed.
    """
    kelvins, job = _kelvins("--between", between), Job(out, **options)

    from neuralfe.crystals.saving import FILES, as_text, write_transition
    from neuralfe.crystals.state import Crystal, Liquid
    from neuralfe.crystals.transition import SIDES, crossing, share, swept
    from neuralfe.files.folder import claim

    melts = str(second) == "liquid"
    structures, found = [_atoms(path, repeat) for path in (first, first if melts else second)], _calculator(calculator)
    for atoms in structures:
        atoms.calc = found
    one = Crystal(structures[0], kelvins[0], pressure)
    other = (Liquid if melts else Crystal)(structures[1], kelvins[0], pressure)
    phases, results = swept(one, other, kelvins), []
    if out is not None:
        claim(out, FILES, overwrite=job.overwrite)
    job.keeps_evaluations = True
    for index, (side, phase) in enumerate(zip(SIDES, phases, strict=True)):
        seed = None if job.seed is None else 2 * whole("--seed", job.seed, 0) + index
        budget = share(phases, index, job.evaluations, job.seconds_left)
        part = Job(out and out / side, seed=seed, device=job.device, overwrite=job.overwrite, **budget)
        results.append(_run(part, phase, kelvins))
    if not part.leads:
        return
    answer = crossing(*results)
    settings = {"structures": [str(first), str(second)], "calculator": calculator, "between": kelvins}
    try:
        if out is not None:
            write_transition(answer, out, settings | {"pressure": pressure, "repeat": repeat} | options)
    finally:
        click.echo(as_text(answer) if as_json else answer)
    if out is not None:
        click.echo(f"Wrote {out}", err=True)


def _run(job: Job, phase: "Phase", temperature: object) -> "Result":
    from neuralfe.files.folder import RESULT_FILES
    from neuralfe.workflow.free_energy import free_energy_in

    arrays = (phase.structure.numbers, phase.structure.positions, phase.structure.cell.array)
    known_by = {
        "structure": hashlib.sha256(b"".join(map(bytes, arrays))).hexdigest(),
        "temperature": temperature,
        "pressure": phase.pressure,
        "phase": None if phase.solid else "liquid",
    }
    kept = None if job.out is None else KeptEvaluations(job, job.out, "crystal", known_by)
    with job.running(phase, RESULT_FILES) as run:
        if kept is not None:
            kept.begin(run, phase.calculations.keep_in)
        result = free_energy_in(run, phase)
    if kept is not None:
        kept.end()
    return result


def _kelvins(option: str, text: str) -> list[float]:
    try:
        return [positive(option, float(word), "Give it in kelvin.") for word in text.split(",")]
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{option} is {text!r}. Give numbers in kelvin, with commas between them: 300,600.") from None


def _atoms(structure: Path, repeat: int) -> Any:
    from neuralfe.crystals.structure import read_structure

    atoms = read_structure(structure)
    return atoms.repeat(repeat) if whole("--repeat", repeat, 1) > 1 and atoms.cell.rank == 3 else atoms


def _calculator(name: str) -> Any:
    import sys
    from contextlib import redirect_stdout

    from neuralfe.cli.user_code import _run_file, blame

    file, _, attribute = (f"{name}:calculator" if name.endswith(".py") else name).rpartition(":")
    if not file:
        raise InputError(f"--calculator is {name!r}. Give FILE.py:NAME, where the file has a line like NAME = EMT().")
    with redirect_stdout(sys.stderr):  # Many potentials announce themselves, which would spoil --json.
        names = _run_file(Path(file))
        if attribute not in names:
            raise InputError(f"{file} has no name {attribute!r}. Add a line such as {attribute} = EMT() to it.")
        found = names[attribute]
        if isinstance(found, type) or (callable(found) and not hasattr(found, "get_forces")):
            try:
                with blame(Path(file)):
                    found = found()
            except TypeError as error:
                raise InputError(f"{name} cannot be called without arguments ({error}). Name a calculator.") from None
    if not hasattr(found, "get_forces"):
        raise InputError(f"{name} is a {type(found).__name__}. Name an ASE calculator, or a function that returns one.")
    return found
