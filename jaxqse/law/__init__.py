"""The law of the protocol's error, and its sampler."""
