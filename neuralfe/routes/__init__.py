"""Ways to ΔF."""
