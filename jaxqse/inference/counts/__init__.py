"""The estimate from a circuit's counts, and its error bars."""
