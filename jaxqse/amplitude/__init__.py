"""The estimate of an amplitude, its law and its intervals."""
