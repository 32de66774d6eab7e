"""Grids of experiments: their result files, devices and hosts."""
