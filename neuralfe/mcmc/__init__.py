"""Markov chains, their moves, and whether they have settled."""
