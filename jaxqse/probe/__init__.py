"""The probe, its mean infidelity and the law of its error."""
