"""`neuralfe pmf`."""

from pathlib import Path
from typing import Any

import click

from neuralfe.cli.job import FOLDER, Job, job_options
from neuralfe.cli.output import json_option
from neuralfe.errors import InputError

_STRUCTURES = "end_state.pdb"


@click.command()
@click.argument("topology")
@click.argument("coordinates", required=False)
@click.option("--dihedral", metavar="I,J,K,L", help="Four atoms: indices from 0, or names such as ALA2:CA.")
@click.option("--angle", metavar="I,J,K", help="Three atoms, with the vertex in the middle.")
@click.option("--distance", metavar="I,J", help="Two atoms.")
@click.option("--between", required=True, metavar="A,B", help="The profile's ends, in degrees; for a distance, in nm.")
@click.option("--temperature", required=True, type=float, metavar="K", help="In kelvin.")
@click.option("--force-field", multiple=True, metavar="XML", help="For a PDB topology, such as amber14-all.xml.")
@click.option("--solvent", metavar="MODEL", help="obc2, obc1, hct, gbn or gbn2. By default, vacuum.")
@click.option("--unit", default="kJ/mol", show_default=True, metavar="U", help="kJ/mol or kcal/mol.")
@click.option("--out", type=FOLDER, metavar="DIR", help="Write the result, the profile, its plot and end structures.")
@job_options
@json_option
def pmf(
    out: Path | None,
    seconds: float | None,
    seed: int | None,
    device: str | None,
    overwrite: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """A molecule's free-energy profile along a dihedral, an angle or a distance.

    TOPOLOGY is an Amber topology, a PDB or mmCIF file with --force-field, or OpenMM's System XML. COORDINATES is an
    Amber coordinate file, a PDB or mmCIF file, or OpenMM's State XML; a PDB or mmCIF topology needs none.
    """
    job = Job(out, seconds, seed, device, overwrite)
    kinds = [kind for kind in ("dihedral", "angle", "distance") if settings[kind] is not None]
    if len(kinds) != 1:
        raise InputError(f"{len(kinds) or 'No'} coordinates are given. Give one of --dihedral, --angle and --distance.")
    between = _ends(settings["between"])

    from neuralfe import molecules
    from neuralfe.files.folder import RESULT_FILES
    from neuralfe.molecules.profile import Scan

    molecule = molecules.read_molecule(
        settings["topology"], settings["coordinates"], force_field=settings["force_field"], solvent=settings["solvent"]
    )
    kind = {"dihedral": molecules.Dihedral, "angle": molecules.Angle, "distance": molecules.Distance}[kinds[0]]
    coordinate = kind(molecule, *settings[kinds[0]].split(","))
    scan = Scan(molecule, coordinate, between, settings["temperature"], settings["unit"])
    with job.running(scan.system, (*RESULT_FILES, _STRUCTURES)) as run:
        if job.leads:
            click.echo(f"{molecule}, along the {scan.axis}", err=True)
        result = scan.measure(run)
    job.finish(result, as_json, settings, scan.axis)
    if not job.leads:
        return
    if scan.closes:
        click.echo("The profile is a whole turn, so the ΔF between its ends is a check: it should be 0.", err=True)
    if out is None:
        click.echo("With --out DIR, the profile is also written as a CSV file and a plot.", err=True)
    elif result.samples is not None:
        molecules.write_structures(out / _STRUCTURES, molecule, result.samples.x, result.samples.weights.log())


def _ends(text: str) -> tuple[float, float]:
    try:
        first, last = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--between is {text!r}; give two numbers and a comma, such as --between=-180,180.") from None
    return first, last
