"""Programs written against release 0.1.0 get what they got then. The fixture is never made again from later code."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from released.released_calls import CALLS, outputs

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
RELEASED = json.loads((FIXTURES / "released_outputs.json").read_text())
SLOW = {"pmf": pytest.mark.skipif(not os.environ.get("NEURALFE_SLOW_TESTS"), reason="set NEURALFE_SLOW_TESTS=1")}


def assert_agrees(now, then, key):
    """Within 4 joint standard errors, and with errors that are, over all entries, at most twice as large."""
    value, error, old_value, old_error = (np.array(part[name]) for part in (now, then) for name in (key, "stderr"))
    assert value.shape == old_value.shape
    assert np.all(np.abs(value - old_value) <= 4 * np.hypot(error, old_error) + 1e-12), (value, old_value)
    assert np.linalg.norm(error) <= 2.1 * np.linalg.norm(old_error), (error, old_error)


def assert_same_result(now, then):
    assert set(now["filled"]) >= set(then["filled"])
    assert now["reliable"] or not then["reliable"]
    for name in {"seed", "unit", "sample_shape"} & then.keys():
        assert now[name] == then[name]
    assert_agrees(now, then, "delta_f")
    if "profile" in then:
        np.testing.assert_allclose(now["profile"]["at"], then["profile"]["at"], atol=1e-6)
        assert_agrees(now["profile"], then["profile"], "delta_f")
    if "average" in then:
        assert_agrees(now["average"], then["average"], "value")


@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW.get(name, ())) for name in RELEASED])
def test_a_call_gives_what_it_gave(name):
    found = outputs(name)
    for key, then in RELEASED[name].items():
        if isinstance(then, dict):
            assert_same_result(found[key], then)
        else:
            assert found[key] == (pytest.approx(then, rel=1e-6, abs=1e-9) if isinstance(then, list) else then), key


def test_every_call_is_pinned():
    assert RELEASED.keys() == CALLS.keys()
