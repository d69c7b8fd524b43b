"""Equinox modules and the time loop. This room knows nothing of data, training or files."""
