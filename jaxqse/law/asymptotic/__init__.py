"""The law of a large probe, from its differential equation."""
