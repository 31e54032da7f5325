"""Bayesian models as states. `Posterior` is exported by the package; these say more about a prior."""

from neuralfe.posteriors.supports import Ordered, Periodic

__all__ = ["Ordered", "Periodic"]
