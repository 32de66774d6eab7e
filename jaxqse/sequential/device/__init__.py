"""The protocol on a Qiskit backend: gates, qubits, noise and jobs."""
