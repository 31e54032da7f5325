"""Normalised densities that can be sampled: starts whose partition function is 1."""
