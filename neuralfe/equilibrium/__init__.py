"""Markov chains and population annealing."""
