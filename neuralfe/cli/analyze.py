"""`neuralfe analyze`."""

import io
from pathlib import Path
from typing import Any

import click

from neuralfe.cli.output import json_option, show
from neuralfe.errors import InputError

_PICTURES = (".png", ".pdf", ".svg")


class _ManyFiles(click.Command):
    """Lets --forward and --reverse take all the names that follow them, as a shell's wildcard gives them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        option = None
        for word in args:
            if word.startswith("-"):
                if spread and spread[-1] in ("--forward", "--reverse"):
                    raise click.UsageError(f"{spread[-1]} names no file. Give one or more, or leave it out.", ctx)
                option = word.partition("=")[0]
            elif option in ("--forward", "--reverse") and spread[-1] != option:
                spread.append(option)
            spread.append(word)
        return super().parse_args(ctx, spread)


@click.command(cls=_ManyFiles)
@click.option("--forward", multiple=True, metavar="FILE...", help="Work done on the system in the forward process.")
@click.option("--reverse", multiple=True, metavar="FILE...", help="Work done on the system in the reverse process.")
@click.option("--unit", metavar="U", help="kT, kJ/mol, kcal/mol or eV. Needed unless the files state it.")
@click.option("--temperature", type=float, metavar="K", help="In kelvin. Needed unless stated, or the unit is kT.")
@click.option("--reverse-negated", is_flag=True, help="The reverse files hold minus the work, as pmx's do.")
@click.option("--column", metavar="C", help="The work's column or array: a name, or a number from 1.")
@click.option("--reverse-column", metavar="C", help="The same for the reverse files, where it differs.")
@click.option("--decimal-comma", is_flag=True, help="Read 1,234 as a decimal, where the file leaves it open.")
@click.option("--duration", type=float, metavar="T", help="The length of a whole trace, in its own unit of time.")
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="Draw the work to a PNG, PDF or SVG.")
@json_option
def analyze(plot: Path | None, as_json: bool, **options: Any) -> None:
    """ΔF, and whether to trust it, from work files.

    Reads columns of text, pmx's files, CSV, TSV, .npy, .npz, GROMACS dH/dλ traces and PLUMED's COLVAR, gzipped or not.
    """
    from neuralfe.workflow.analyze_files import analyze_files

    if plot is not None and (plot.suffix.lower() not in _PICTURES or not plot.parent.is_dir()):
        raise InputError(f"Cannot draw to {plot}. Give --plot a {', '.join(_PICTURES)} file in a folder that exists.")
    result = analyze_files(**options, report=lambda line: click.echo(line, err=True))
    if plot is not None:
        from neuralfe.plots.work import work_figure
        from neuralfe.runtime.storage import write_atomically

        picture = io.BytesIO()
        work_figure(result).savefig(picture, format=plot.suffix[1:].lower(), dpi=150)
        write_atomically(plot, picture.getvalue())
    show(result, as_json)
