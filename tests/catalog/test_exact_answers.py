import math

import pytest

from neuralfe.catalog import BUILDERS, built_in
from neuralfe.catalog.entry import by_quadrature
from neuralfe.catalog.small import harmonic
from neuralfe.errors import InputError


@pytest.mark.parametrize(
    ("name", "published"), [("example1", -0.3442439170), ("quartic", 62.940746), ("example2", -0.36663212)]
)
def test_exact_answers_match_known_values(name, published):
    assert built_in(name).exact == pytest.approx(published, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "log_z"), [("many-well-5", -0.541056), ("many-well-32", 164.695675), ("many-well-50", 42.817243)]
)
def test_partition_functions_match_known_values(name, log_z):
    entry = built_in(name)
    assert entry.system.dim / 2 * math.log(2 * math.pi) - entry.exact == pytest.approx(log_z, abs=1e-6)


def test_quadrature_matches_the_closed_form():
    entry = harmonic()
    assert by_quadrature(entry.system, -12, 12) == pytest.approx(entry.exact, abs=1e-10)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError) as error:
        built_in("example3")
    assert all(name in str(error.value) for name in BUILDERS)
