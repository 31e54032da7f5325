"""Where x lives: displacements, projections and the measure."""
