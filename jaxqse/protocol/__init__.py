"""The likelihood, the measurement, and state and amplitude estimates."""
