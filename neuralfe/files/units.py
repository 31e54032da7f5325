"""Energy units, and the inverse temperature in each."""

import re

from neuralfe.errors import InputError, positive

GAS_CONSTANT = 8.31446261815324e-3  # kJ/(mol K), exact in the SI
_IN_KJ_PER_MOL = {"kJ/mol": 1.0, "kcal/mol": 4.184, "eV": 96.48533212331002}
UNITS = ("kT", *_IN_KJ_PER_MOL)
_SPELLINGS = {
    "kT": r"k_?b?\s?t",
    "kJ/mol": r"(?:k ?j|kilojoules?)(?:/|[ _]per[ _]|[ _·]|\s/\s)?mole?(?:\^?[-−]1|⁻¹)?",
    "kcal/mol": r"(?:kcal|kilocalories?)(?:/|[ _]per[ _]|[ _·]|\s/\s)?mole?(?:\^?[-−]1|⁻¹)?",
    "eV": r"ev",
}


def unit_named(name: str) -> str:
    """The usual spelling of a unit: "kj/mol" and "kJ mol-1" give "kJ/mol"."""
    for unit, spelling in _SPELLINGS.items():
        if isinstance(name, str) and re.fullmatch(spelling, name.strip(), re.IGNORECASE):
            return unit
    raise InputError(f"The unit {name!r} is not known; choose one of {', '.join(UNITS)}.")


def units_in(text: str) -> set[str]:
    """The units that a label such as "work (kJ/mol)" or "W_kT" names."""
    return {
        unit
        for unit, spelling in _SPELLINGS.items()
        if re.search(rf"(?<![^\W_]){spelling}(?![^\W_])", text, re.IGNORECASE)
    }


def beta_in(unit: str, temperature: float | None = None) -> float:
    """1/kT in the inverse of `unit`, at `temperature` in kelvin. The unit kT needs no temperature."""
    unit = unit_named(unit)
    if temperature is not None:
        temperature = positive("The temperature", temperature, "Give it in kelvin.")
    if unit == "kT":
        return 1.0
    if temperature is None:
        raise InputError(f"Energies in {unit} need a temperature. Give it in kelvin (--temperature).")
    return _IN_KJ_PER_MOL[unit] / (GAS_CONSTANT * temperature)


def conversion(source: str, target: str, temperature: float | None = None) -> float:
    """The factor that turns an energy in `source` into one in `target`. Only kT needs the temperature."""
    source, target = unit_named(source), unit_named(target)
    if source == target:
        return 1.0
    if "kT" in (source, target):
        return beta_in(source, temperature) / beta_in(target, temperature)
    return _IN_KJ_PER_MOL[source] / _IN_KJ_PER_MOL[target]
