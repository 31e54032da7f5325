"""Control forces and starting distributions."""
