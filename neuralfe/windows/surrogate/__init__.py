"""A cheap potential as the reference of the windows: it is fitted, sampled at length, and corrected exactly."""
