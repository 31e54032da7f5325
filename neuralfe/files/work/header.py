"""The unit and the temperature that a file's header states."""

import re
import unicodedata

from neuralfe.errors import InputError
from neuralfe.files.units import UNITS, units_in
from neuralfe.files.work.values import quoted

_NUMBER = r"(\d{1,6}(?:[.,]\d+)?)"
_TEMPERATURE = re.compile(
    rf"\b(?:(?:T|temp|temperature)[\s=:,;]{{1,9}}|at ){_NUMBER}[\s,;(\[]{{0,9}}(?:K|kelvin)\b"
    rf"|\b(?:T|temp|temperature) ?[(\[]K[)\]][\s=:,;]{{1,9}}{_NUMBER}",
    re.IGNORECASE,
)
# "k = 1000 kJ/mol/nm²" and "kT = 2.49" speak of something other than the work.
_QUANTITY = re.compile(r"(?<![\w.^-])-?\d[\d.]* ?(?:k|eV)\S*(?: mol\S*)?|\bk_?B?T\)? ?=|\S{0,20}/(?:nm|Å|rad)", re.I)
_FOREIGN = re.compile(
    r"(?<![^\W_])(?:(?:J|cal)/mol|meV|keV|[Hh]artrees?|pN\W?nm|zJ)(?![^\W_])|[(\[](?:J|Ha|Eh|Ry)[)\]]"
)


def stated_units(name: str, column: str, remarks: list[str]) -> frozenset[str]:
    """The units in the work column's own title or, if it has none, in the remarks above the table."""
    for words in column, _QUANTITY.sub(" ", "\n".join(remarks)):
        words = unicodedata.normalize("NFKC", words)
        if units := units_in(words):
            return frozenset(units)
        if foreign := _FOREIGN.search(words):
            raise InputError(
                f"{name}: the header gives the unit {quoted(foreign[0])}. Convert to one of {', '.join(UNITS)}."
            )
    return frozenset()


def stated_temperature(name: str, remarks: list[str]) -> float | None:
    found = {float("".join(match).replace(",", ".")) for match in _TEMPERATURE.findall("\n".join(remarks))}
    found.discard(0.0)  # GROMACS writes T = 0 for a run without a thermostat.
    if len(found) > 1:
        raise InputError(
            f"{name}: the header gives more than one temperature, {min(found):g} K and {max(found):g} K. "
            "Leave only that of the starting equilibrium."
        )
    return found.pop() if found else None
