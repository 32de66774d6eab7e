"""The counts of a classical register, from whatever a backend, a sampler or a file holds.

Nothing here knows what the bits mean, or imports Qiskit.
"""
