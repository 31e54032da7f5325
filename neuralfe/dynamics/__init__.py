"""Step kernels and the one path loop."""
