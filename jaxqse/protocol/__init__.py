"""The likelihood, the measurement's outcomes, and the estimate of the state."""
