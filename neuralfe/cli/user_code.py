"""Finding the system that the command line names, and reporting what goes wrong in a user's own file."""

import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import nn

import neuralfe
from neuralfe.catalog import built_in
from neuralfe.errors import InputError
from neuralfe.runtime.noise import seeded_globally
from neuralfe.systems.problem import Problem


def find_system(name: str) -> Problem:
    """A built-in name, or FILE.py:NAME. NAME may also be a function that needs no arguments and returns the system."""
    file, colon, attribute = name.rpartition(":")
    if not colon or name.endswith(".py"):
        if not name.endswith(".py"):
            return built_in(name).system
        file, attribute = name, "system"
    names = _run_file(Path(file))
    if attribute not in names:
        systems = [key for key, value in names.items() if isinstance(value, Problem)]
        remedy = f"It defines {', '.join(systems)}." if systems else f"Add {attribute} = neuralfe.System(…) to it."
        raise InputError(f"{file} has no name {attribute!r}. {remedy}")
    found = names[attribute]
    if callable(found) and not isinstance(found, Problem):
        if needed := _required(found):
            raise InputError(
                f"{name} is a function that needs {', '.join(needed)}. Name a neuralfe.System, State or "
                "CoordinateSystem, or a function that returns one and has a default for every argument."
            )
        try:
            with blame(Path(file)):
                found = found()
        except TypeError as error:  # It has no signature that says so, as an nn.Module has not.
            raise InputError(f"{name} cannot be called without arguments ({error}). Name a neuralfe.System.") from None
    if not isinstance(found, Problem):
        raise InputError(f"{name} is a {type(found).__name__}. Name a neuralfe.System, State or CoordinateSystem.")
    return found


def find_control(name: str, system: Problem, seed: int) -> nn.Module:
    """FILE.py:NAME is an nn.Module; or a class or a function that makes one, from nothing or from the system."""
    file, attribute = (name, "control") if name.endswith(".py") or ":" not in name else name.rsplit(":", 1)
    with seeded_globally(seed):  # So that --seed repeats its first parameters too.
        names = _run_file(Path(file), "control")
        if attribute not in names:
            raise InputError(f"{file} has no name {attribute!r}. Name your nn.Module as --control FILE.py:NAME.")
        found = names[attribute]
        if callable(found) and not isinstance(found, nn.Module) and (needed := _required(found)) in ([], ["system"]):
            with blame(Path(file)):
                found = found(**dict.fromkeys(needed, system))
    if not isinstance(found, nn.Module):
        raise InputError(
            f"{name} gives a {type(found).__name__}. Name an nn.Module that is called as control(x, t), or a class or "
            "a function that makes one and needs no argument but `system`."
        )
    return found


def _required(function: Any) -> list[str]:
    try:
        # A decorator may fill in what the function under it asks for.
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):
        return []
    single = (one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD))
    return [one.name for one in single if one.default is one.empty]


def _run_file(file: Path, what: str = "system") -> dict[str, Any]:
    spec = importlib.util.spec_from_file_location(f"_neuralfe_user_{what}", file)
    if not file.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no Python file {str(file)!r}. Name your {what} as FILE.py:NAME.")
    sys.path.insert(0, str(file.resolve().parent))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with blame(file):
        try:
            spec.loader.exec_module(module)
        except SyntaxError as error:
            raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}. Correct that line.") from None
        except SystemExit:
            raise InputError(f"{file} exits when it is imported. Put that under if __name__ == '__main__'.") from None
    return vars(module)


@contextmanager
def blame(file: Path) -> Iterator[None]:
    """Turns an exception that passed through `file` into a message that names its line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        if not any(Path(frame.filename).resolve() == file.resolve() for frame in frames):
            raise
        libraries = (Path(sys.prefix), Path(sys.base_prefix), Path(neuralfe.__file__).parent)
        own = [frame for frame in frames if Path(frame.filename).resolve() == file.resolve()]
        own += [
            frame
            for frame in frames[frames.index(own[-1]) :]
            if Path(frame.filename).is_file() and not any(map(Path(frame.filename).is_relative_to, libraries))
        ]
        raise InputError(
            f"{own[-1].filename}, line {own[-1].lineno}, raised {type(error).__name__}: {error}\n"
            f"Correct that line: {own[-1].line}"
        ) from error
