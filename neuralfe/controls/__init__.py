"""Control forces and starting laws."""
