"""Problems: an energy, its two ends, and the process between them."""
