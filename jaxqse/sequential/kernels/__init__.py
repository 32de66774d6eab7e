"""The fit, the simulated device, and whole runs of the two."""
