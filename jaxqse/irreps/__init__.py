"""Representations of U(d) in the Gelfand–Tsetlin basis."""
