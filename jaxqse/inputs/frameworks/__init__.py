"""Circuits, operators and channels of Qiskit, Cirq, PennyLane and QuTiP, and their qubits."""
