"""Several runs into one estimate."""
