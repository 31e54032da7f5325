"""The command line. Commands import the library inside their bodies, so that `--help` needs no torch."""

import errno
from typing import Any

import click

from neuralfe.cli.analyze import analyze
from neuralfe.cli.crystal import crystal, liquid, transition
from neuralfe.cli.job import is_first_process
from neuralfe.cli.output import survive_any_encoding
from neuralfe.cli.pmf import pmf
from neuralfe.cli.resume import WORDS, how_to_go_on
from neuralfe.cli.simulate import compare, estimate, merge, run, train
from neuralfe.cli.solvate import solvate
from neuralfe.errors import InputError
from neuralfe.version import __version__

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _Commands(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        survive_any_encoding()
        return super().main(*args, **kwargs)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[WORDS] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except ConnectionError as error:
            click.echo(f"Error: {error} {how_to_go_on(ctx)}".rstrip(), err=True)
            ctx.exit(1)
        except (InputError, OSError) as error:
            message = str(error)
            if isinstance(error, OSError) and error.errno in _NO_ROOM:
                message = (
                    f"Cannot write {error.filename or 'a file'}: {error.strerror}. What was saved before is whole. "
                    f"Make room on that disk. {how_to_go_on(ctx)}"
                )
            click.echo(f"Error: {message}".rstrip(), err=True)
            ctx.exit(2)
        except KeyboardInterrupt:
            if is_first_process():
                click.echo(f"Interrupted. {how_to_go_on(ctx)}".rstrip(), err=True)
            ctx.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="neuralfe")
def main() -> None:
    """Free-energy differences from learned, exactly reweighted paths."""


for command in (run, train, estimate, compare, merge, analyze, pmf, solvate, crystal, liquid, transition):
    main.add_command(command)
