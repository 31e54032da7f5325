"""Printing a result, in whatever encoding the console has."""

import codecs
import io
import sys
import unicodedata
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from neuralfe.result import Result

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON, and nothing else.")

_IN_ASCII = {"−": "-", "–": "-", "—": "-", "±": "+/-", "∞": "inf", "…": "...", "×": "x", "·": "*", "Å": "A", "°": "deg"}
_IN_ASCII |= {
    "→": "->",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "⟨": "<",
    "⟩": ">",
    "√": "sqrt",
    "λ": "lambda",
    "\u0302": "-hat",
}


def _spelled(character: str) -> str:
    name = unicodedata.name(character, "").split()
    if character in _IN_ASCII:
        return _IN_ASCII[character]
    if name[:1] == ["GREEK"]:
        return name[-1].title() if character.isupper() else name[-1].lower()
    plain = unicodedata.normalize("NFKC", character).replace("−", "-")
    return (plain if plain.isascii() else character).encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def survive_any_encoding() -> None:
    """Makes the standard streams spell out what they cannot encode: ΔF becomes DeltaF in cp1252."""
    codecs.register_error("neuralfe.spell_out", _spell_out)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="neuralfe.spell_out")


def show(result: "Result", as_json: bool, *, with_profile: bool = False) -> None:
    from neuralfe.files.results import as_text

    if as_json:
        click.echo(as_text(result))
        return
    if with_profile and result.profile is not None:
        click.echo(f"{result.profile}\n")
    click.echo(result)
