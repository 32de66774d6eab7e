"""Floors on the error of every protocol."""
