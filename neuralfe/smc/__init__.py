"""Sequential Monte Carlo, and the first exploration of a system."""
