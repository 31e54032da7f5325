"""What the package promises as a whole: its names and its layers."""

import ast
import inspect
import json
from pathlib import Path

import neuralfe as nfe
from neuralfe import crystals, molecules, posteriors
from neuralfe.cli import main

ROOT = Path(__file__).resolve().parents[1]
PROMISED = json.loads((ROOT / "tests" / "fixtures" / "public_surface.json").read_text())
METHODS = "annealing bridge control windows"
# From the bottom up. Names that share a layer may import each other, unless they are methods.
LAYERS = [
    "errors result version",
    "runtime",
    "systems geometry",
    "dynamics estimators diagnostics exact",
    "samplers models",
    "mcmc",
    METHODS,
    "workflow files plots catalog molecules crystals posteriors",
    "cli losses __init__ __main__",
]


def imports():
    """Each import within the package: where it stands, the folder that makes it, and the folder that it names."""
    for file in (ROOT / "neuralfe").rglob("*.py"):
        own = file.relative_to(ROOT / "neuralfe").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{file} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, *parts in ((prefix + alias.name).split(".") for alias in node.names):
                    if package == "neuralfe":
                        yield f"{file}:{node.lineno}", own, parts[0] if parts else "__init__"


def test_imports_point_down():
    height = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    assert not [place for place, own, named in imports() if height[named] > height[own]]


def test_no_method_imports_another():
    methods = set(METHODS.split())
    assert not [place for place, own, named in imports() if own != named and {own, named} <= methods]


def surface():
    """Every exported name with its arguments, and every command with its options."""
    found = {}
    for module in (nfe, nfe.losses, molecules, posteriors, crystals):
        for name in set(module.__all__) - {"__version__", "InputError", "Sampler"}:
            found[f"{module.__name__}.{name}"] = list(inspect.signature(getattr(module, name)).parameters)
    for name, command in main.commands.items():
        found[f"neuralfe {name}"] = [text for parameter in command.params for text in parameter.opts]
    return found


def test_the_exported_names_arguments_and_flags_are_those_promised():
    """Add to the fixture with a new name or argument. Nothing may ever leave it."""
    assert surface() == PROMISED
    assert issubclass(nfe.InputError, ValueError) and callable(nfe.Sampler.save)
