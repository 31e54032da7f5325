"""Free-energy differences from learned, exactly reweighted paths."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from neuralfe.version import __version__

if TYPE_CHECKING:
    from neuralfe.errors import InputError as InputError
    from neuralfe.result import Result as Result

# Names load on first use, so that the command line can start without torch.
_HOMES = {
    "InputError": "errors",
    "Result": "result",
    "analyze": "workflow.analyze",
}
__all__ = [*_HOMES, "__version__"]  # noqa: PLE0604


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'neuralfe' has no attribute {name!r}")
    return getattr(import_module(f"neuralfe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
