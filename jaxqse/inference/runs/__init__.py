"""The estimate from outcomes that are states, and its simulated error bars."""
