"""Printing a result."""

from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from neuralfe.result import Result

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON, and nothing else.")


def show(result: "Result", as_json: bool, *, with_profile: bool = False) -> None:
    from neuralfe.files.results import as_text

    if as_json:
        click.echo(as_text(result))
        return
    if with_profile and result.profile is not None:
        click.echo(f"{result.profile}\n")
    click.echo(result)
