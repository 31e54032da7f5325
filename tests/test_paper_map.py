"""docs/paper.md names only code and tests that exist."""

import re
from functools import reduce
from importlib import import_module
from pathlib import Path

TESTS = Path(__file__).resolve().parent
PAGE = (TESTS.parent / "docs" / "paper.md").read_text(encoding="utf-8")


def test_every_function_that_the_map_names_exists():
    named = re.findall(r"`([\w/]+)\.py: ([\w.]+)`", PAGE)
    assert len(named) == PAGE.count(".py: ") > 0
    for file, name in named:
        assert callable(reduce(getattr, name.split("."), import_module(f"neuralfe.{file.replace('/', '.')}")))


def test_every_test_that_the_map_names_exists():
    sources = "".join(file.read_text(encoding="utf-8") for file in TESTS.rglob("test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", PAGE))
    assert named and not named - set(re.findall(r"^def (test_\w+)", sources, re.MULTILINE))
