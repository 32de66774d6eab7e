"""One experiment: many shots at one state, beside the theory, and its saved file."""
