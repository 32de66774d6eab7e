"""The other protocols of the paper's Table 1."""
