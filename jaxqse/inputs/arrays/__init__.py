"""Checking a user's array, and choosing its column or its basis states."""
