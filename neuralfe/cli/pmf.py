"""`neuralfe pmf`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from neuralfe.cli.job import FOLDER, Job, job_options
from neuralfe.cli.output import json_option, show
from neuralfe.errors import InputError

if TYPE_CHECKING:
    from neuralfe.result import Result

_STRUCTURES = "end_state.pdb"


@click.command()
@click.argument("topology")
@click.argument("coordinates", required=False)
@click.option("--dihedral", multiple=True, metavar="I,J,K,L", help="Atoms, from 0 or as ALA2:CA. Twice for a map.")
@click.option("--angle", metavar="I,J,K", help="Three atoms, with the vertex in the middle.")
@click.option("--distance", metavar="I,J", help="Two atoms.")
@click.option("--between", multiple=True, metavar="A,B", help="The ends, in degrees or nm. A dihedral's are -180,180.")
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
    """A molecule's profile along a dihedral, an angle or a distance, or its map over two dihedrals.

    TOPOLOGY is an Amber topology, a PDB or mmCIF file with --force-field, or OpenMM's System XML. COORDINATES is an
    Amber coordinate file, a PDB or mmCIF file, or OpenMM's State XML; a PDB or mmCIF topology needs none.
    """
    job = Job(out, seconds, seed, device, overwrite)
    given = [(kind, settings[kind]) for kind in ("angle", "distance") if settings[kind] is not None]
    given += [("dihedral", atoms) for atoms in settings["dihedral"]]
    is_map = [kind for kind, _ in given] == ["dihedral"] * 2
    if len(given) != 1 and not is_map:
        raise InputError(
            f"{len(given) or 'No'} coordinates are given. Give one of --dihedral, --angle and --distance, or "
            "--dihedral twice for a map."
        )
    if not settings["between"] and given[0][0] != "dihedral":
        raise InputError(f"--{given[0][0]} needs the profile's ends. Give them with --between=A,B.")
    between = [_ends(text) for text in settings["between"] or ["-180,180"]]
    settings |= {name: settings[name][0] for name in ("dihedral", "between") if len(settings[name]) == 1}

    from neuralfe import molecules
    from neuralfe.files.folder import RESULT_FILES
    from neuralfe.molecules.profile import Scan

    molecule = molecules.read_molecule(
        settings["topology"], settings["coordinates"], force_field=settings["force_field"], solvent=settings["solvent"]
    )
    kinds = {"dihedral": molecules.Dihedral, "angle": molecules.Angle, "distance": molecules.Distance}
    coordinates = [kinds[kind](molecule, *atoms.split(",")) for kind, atoms in given]
    ends = between[0] if len(between) == 1 else between
    scan = Scan(molecule, coordinates, ends, settings["temperature"], settings["unit"])
    with job.running(scan.system, (*RESULT_FILES, _STRUCTURES)) as run:
        if job.leads:
            click.echo(f"{molecule}, along the {' and the '.join(scan.labels)}", err=True)
        result = scan.measure(run)
    if not job.leads:
        return
    try:
        if out is not None:
            (out / _STRUCTURES).unlink(missing_ok=True)
        if out is not None and result.samples is not None and result.samples.weights.sum() > 0:
            molecules.write_structures(out / _STRUCTURES, molecule, result.samples.x, result.samples.weights.log())
    finally:
        if is_map:
            _finish_map(job, result, as_json, settings, scan.labels)
        else:
            job.finish(result, as_json, settings, scan.labels[0])
    if scan.closes:
        click.echo("The ends are a whole turn apart, so ΔF between them is 0: the profile is the result.", err=True)
    if out is None:
        click.echo("With --out DIR, the profile is also written as a CSV file and a plot.", err=True)


def _finish_map(job: Job, result: "Result", as_json: bool, settings: dict[str, Any], labels: list[str]) -> None:
    from neuralfe.files.folder import RESULT_FILES, save_figure
    from neuralfe.files.results import save_profile, save_result
    from neuralfe.plots.contours import contour_figure

    try:
        if job.out is not None and result.profile is not None:
            record, table, figure = (job.out / name for name in RESULT_FILES[:3])
            save_result(result, record, settings | {"seconds": job.seconds, "device": job.device})
            save_profile(result.profile, table)
            save_figure(contour_figure(result, labels), figure)
    finally:
        show(result, as_json, with_profile=job.out is None)
    if job.out is not None:
        click.echo(f"Wrote {job.out}", err=True)


def _ends(text: str) -> tuple[float, float]:
    try:
        first, last = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--between is {text!r}; give two numbers and a comma, such as --between=-180,180.") from None
    return first, last
