"""Pure functions of weights and work values."""
