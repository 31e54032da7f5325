"""`neuralfe solvate`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from neuralfe.cli.job import FOLDER, Job, job_options
from neuralfe.cli.output import json_option
from neuralfe.errors import InputError, one_of, positive

if TYPE_CHECKING:
    from neuralfe.result import Result


@click.command()
@click.argument("topology")
@click.argument("coordinates", required=False)
@click.option("--temperature", required=True, type=float, metavar="K", help="In kelvin.")
@click.option("--solvent", default="obc2", show_default=True, metavar="MODEL", help="obc2, obc1, hct, gbn or gbn2.")
@click.option("--force-field", multiple=True, metavar="XML", help="For a PDB topology, such as amber14-all.xml.")
@click.option("--out", type=FOLDER, metavar="DIR", help="Write the result; for a folder, the table solvation.csv.")
@job_options
@json_option
def solvate(
    out: Path | None,
    seconds: float | None,
    seed: int | None,
    device: str | None,
    overwrite: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """A molecule's free energy of solvation in an implicit solvent, in kJ/mol: the force field's, not an experiment's.

    TOPOLOGY and COORDINATES are as for `pmf`. TOPOLOGY may also be a folder of such files, paired by their names.
    Then each molecule gets --seconds and one row of a table in --out, and the same command resumes after a kill.
    """
    job = Job(out, seconds, seed, device, overwrite)
    positive("--temperature", settings["temperature"], "It is in kelvin.")
    if Path(settings["topology"]).is_dir():
        _solvate_folder(job, as_json, **settings)
    else:
        job.finish(_solvate(job, **settings), as_json, settings)


def _solvate(
    job: Job, topology: Any, coordinates: Any, temperature: float, solvent: str, force_field: tuple[str, ...]
) -> "Result":
    from neuralfe import molecules
    from neuralfe.files.folder import RESULT_FILES
    from neuralfe.workflow.free_energy import free_energy_in

    molecule = molecules.read_molecule(topology, coordinates, force_field=force_field)
    system = molecules.solvation(molecule, temperature=temperature, solvent=solvent)
    with job.running(system, RESULT_FILES) as run:
        return free_energy_in(run, system)


def _solvate_folder(
    job: Job, as_json: bool, topology: str, coordinates: str | None, force_field: tuple[str, ...], **settings: Any
) -> None:
    if coordinates is not None or job.out is None:
        raise InputError(f"{topology} is a folder. Give it alone, with --out DIR for the table.")

    from neuralfe.files.folder import claim
    from neuralfe.molecules.collection import Table, entries_in
    from neuralfe.molecules.reading import SOLVENTS, STRUCTURES
    from neuralfe.result import with_error
    from neuralfe.runtime.run import Run

    # What is wrong for every molecule must not fill the table.
    one_of("--solvent", settings["solvent"], SOLVENTS)
    ranks = Run(seed=job.seed, device=job.device).ranks
    entries = entries_in(Path(topology))
    claim(job.out, (), overwrite=True)
    table = Table(job.out, settings | {"force_field": list(force_field)}, job.overwrite)
    waiting = ranks.agree([entry for entry in entries if not table.has(entry)])

    def tell(line: str) -> None:
        if ranks.rank == 0:
            click.echo(line, err=True)

    tell(f"{len(entries)} molecules, of which {len(entries) - len(waiting)} are in {table.path} already.")
    for number, entry in enumerate(waiting, len(entries) - len(waiting) + 1):
        tell(f"[{number}/{len(entries)}] {entry.name!r}")
        own, digest = Job(None, job.seconds, job.seed, job.device, False), entry.digest
        outcome: Result | str
        try:
            fields = force_field if entry.files[0].suffix.lower() in STRUCTURES else ()
            outcome = _solvate(own, *entry.files, force_field=fields, **settings)
            line = f"{with_error(outcome.delta_f, outcome.stderr)} kJ/mol{'' if outcome.reliable else ', NOT RELIABLE'}"
        except ConnectionError:
            raise
        except Exception as error:  # One bad molecule must not end a night's work.
            line = outcome = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        table.add(entry, digest, outcome, time.perf_counter() - own.began)
        if ranks.rank == 0:
            table.save()
        tell(f"  {line}")
    failed = sum(bool(row["error"]) for row in table.rows.values())
    doubtful = sum(str(row["reliable"]).lower() != "true" for row in table.rows.values()) - failed
    if as_json and ranks.rank == 0:
        click.echo(table.as_json())
    tell(f"{table.path} has {len(table.rows)} rows: {failed} failed, and {doubtful} not reliable.")
