"""Crystals and liquids, in Å, eV, K and GPa. This package needs ASE, from the `crystals` extra."""

from neuralfe.errors import extra

with extra("crystals", "Crystals need ASE"):
    import ase  # noqa: F401

from neuralfe.crystals.state import crystal, liquid
from neuralfe.crystals.sweep import sweep
from neuralfe.crystals.transition import Transition, transition

__all__ = ["Transition", "crystal", "liquid", "sweep", "transition"]
