"""`neuralfe crystal`."""

import hashlib
from pathlib import Path
from typing import Any

import click

from neuralfe.cli.evaluations import KeptEvaluations
from neuralfe.cli.job import FOLDER, Job, job_options
from neuralfe.cli.output import json_option
from neuralfe.errors import InputError


@click.command()
@click.argument("structure", type=click.Path(path_type=Path))
@click.option("--calculator", required=True, metavar="FILE.py:NAME", help="An ASE calculator, or what makes one.")
@click.option("--temperature", required=True, type=float, metavar="K", help="In kelvin.")
@click.option("--evaluations", type=int, metavar="N", help="Calls of the calculator. 10,000 if no --seconds is given.")
@click.option("--out", type=FOLDER, metavar="DIR", help="Write the result, and keep evaluations so as to resume.")
@job_options
@json_option
def crystal(
    structure: Path, calculator: str, temperature: float, out: Path | None, as_json: bool, **options: Any
) -> None:
    """A crystal's Helmholtz free energy at fixed cell, in eV.

    STRUCTURE is any periodic structure that ASE reads, such as a CIF, POSCAR or extended XYZ file. With --out, the same
    command resumes a job that was killed.
    """
    job = Job(out, **options)

    from neuralfe.crystals.state import Crystal
    from neuralfe.crystals.structure import read_structure
    from neuralfe.files.folder import RESULT_FILES
    from neuralfe.workflow.free_energy import free_energy_in

    atoms = read_structure(structure)
    atoms.calc = _calculator(calculator)
    state = Crystal(atoms, temperature)
    arrays = (atoms.numbers, atoms.positions, atoms.cell.array)
    known_by = {"structure": hashlib.sha256(b"".join(map(bytes, arrays))).hexdigest(), "temperature": temperature}
    kept = None if out is None else KeptEvaluations(job, out, "crystal", known_by)
    with job.running(state, RESULT_FILES) as run:
        if kept is not None:
            kept.begin(run, state.calculations.keep_in)
        result = free_energy_in(run, state)
    if kept is not None:
        kept.end()
    job.finish(result, as_json, {"structure": str(structure), "calculator": calculator, "temperature": temperature})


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
