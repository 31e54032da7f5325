import pytest
from scipy import constants

from neuralfe.errors import InputError
from neuralfe.files.units import beta_in, conversion, unit_named, units_in


@pytest.mark.parametrize(
    ("unit", "joules"),
    [("kJ/mol", 1e3 / constants.N_A), ("kcal/mol", 1e3 * constants.calorie / constants.N_A), ("eV", constants.eV)],
)
def test_beta_and_conversions_follow_the_si(unit, joules):
    assert beta_in(unit, 300) == pytest.approx(joules / (constants.k * 300), rel=1e-12)
    assert conversion(unit, "kT", 300) == pytest.approx(joules / (constants.k * 300), rel=1e-12)
    assert conversion(unit, "eV") == pytest.approx(joules / constants.eV, rel=1e-12)


def test_units_are_known_by_their_usual_spellings():
    assert [unit_named(name) for name in ("KJ/MOL", "kcal mol-1", "k_BT", "ev")] == ["kJ/mol", "kcal/mol", "kT", "eV"]
    assert units_in("work_kJ_per_mol") == {"kJ/mol"}
    assert units_in("every level, in meV") == set()


@pytest.mark.parametrize(("unit", "temperature"), [("kJ/mol", None), ("eV", -1), ("kJ", 300)])
def test_nothing_is_guessed(unit, temperature):
    with pytest.raises(InputError):
        beta_in(unit, temperature)
