"""Sweeps, their result files, and plots."""
