"""The probe: its split, its coefficients, its series and its file."""
