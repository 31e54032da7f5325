"""The command line. Commands import the library inside their bodies, so that `--help` needs no torch."""

from typing import Any

import click

from neuralfe.cli.analyze import analyze
from neuralfe.cli.crystal import crystal
from neuralfe.cli.output import survive_any_encoding
from neuralfe.cli.pmf import pmf
from neuralfe.cli.simulate import estimate, merge, run, train
from neuralfe.cli.solvate import solvate
from neuralfe.errors import InputError
from neuralfe.version import __version__


class _Commands(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        survive_any_encoding()
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except ConnectionError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(1)
        except (InputError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)
        except KeyboardInterrupt:
            click.echo(
                "Interrupted. Training that had --out goes on from its checkpoint with `train --resume`.", err=True
            )
            ctx.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="neuralfe")
def main() -> None:
    """Free-energy differences from learned, exactly reweighted paths."""


for command in (run, train, estimate, merge, analyze, pmf, solvate, crystal):
    main.add_command(command)
