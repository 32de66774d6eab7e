"""Checks, and users' files and objects turned into arrays."""
