"""Crystals, in Å and eV. This package needs ASE, from the `crystals` extra."""

from neuralfe.errors import extra

with extra("crystals", "Crystals need ASE"):
    import ase  # noqa: F401

from neuralfe.crystals.state import crystal

__all__ = ["crystal"]
