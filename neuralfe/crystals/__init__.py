"""Crystals, in Å and eV. This package needs ASE, from the `crystals` extra."""

try:
    import ase  # noqa: F401
except ImportError as error:
    from neuralfe.errors import InputError

    class MissingAseError(InputError, ImportError):
        """Both, so that the command line explains it and `except ImportError` catches it."""

    raise MissingAseError(
        f'Crystals need ASE, which cannot be imported ({error}). In a clone of neuralfe, run: pip install ".[crystals]"'
    ) from error

from neuralfe.crystals.state import crystal

__all__ = ["crystal"]
