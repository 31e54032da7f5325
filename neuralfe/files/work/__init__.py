"""Readers of the work files that other programs write."""
