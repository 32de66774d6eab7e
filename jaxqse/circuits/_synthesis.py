"""A unitary on one qubit or two as rotations and CX gates, exact to rounding."""

import math

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import Operator
from qiskit.synthesis import (
    OneQubitEulerDecomposer,
    TwoQubitBasisDecomposer,
    TwoQubitWeylDecomposition,
)

ROUNDING = 1e-12  # the largest error in an entry of a matrix that counts as none


def in_basic_gates(matrix: np.ndarray) -> QuantumCircuit:
    """The circuit of a 2 × 2 or 4 × 4 unitary: at most three CX, or two for a real rotation."""
    matrix = np.asarray(matrix, complex)
    if len(matrix) == 2:
        return OneQubitEulerDecomposer("ZYZ")(matrix)
    circuit = TwoQubitBasisDecomposer(CXGate(), euler_basis="ZYZ")(matrix, approximate=False)
    # Even so, Qiskit takes a gate within an infidelity of 1e-9 of a simpler one for that one.
    return circuit if is_exactly(circuit, matrix) else from_weyl_form(matrix)


def is_exactly(gates: object, matrix: np.ndarray) -> bool:
    """Whether a Qiskit gate or circuit has this matrix, with its phase."""
    found = Operator(gates).data
    return found.shape == matrix.shape and np.abs(found - matrix).max() <= ROUNDING


def from_weyl_form(matrix: np.ndarray) -> QuantumCircuit:
    """From the form (K1l ⊗ K1r) exp(i(a XX + b YY + c ZZ)) (K2l ⊗ K2r), with a ≥ b ≥ |c|."""
    form = TwoQubitWeylDecomposition(matrix, fidelity=None)
    circuit = QuantumCircuit(2, global_phase=form.global_phase)
    circuit.compose(in_basic_gates(form.K2r), [0], inplace=True)
    circuit.compose(in_basic_gates(form.K2l), [1], inplace=True)
    circuit.compose(_interaction(form.a, form.b, form.c), inplace=True)
    circuit.compose(in_basic_gates(form.K1r), [0], inplace=True)
    circuit.compose(in_basic_gates(form.K1l), [1], inplace=True)
    return circuit


def _interaction(a: float, b: float, c: float) -> QuantumCircuit:
    """exp(i(a XX + b YY + c ZZ)), in three CX, or in two if c is 0."""
    circuit, quarter = QuantumCircuit(2), math.pi / 2
    if abs(c) <= ROUNDING:  # CX takes X and Z to XX and ZZ, and a quarter turn about X takes Z to Y
        circuit.rx(quarter, [0, 1])
        circuit.cx(0, 1)
        circuit.rx(-2 * a, 0)
        circuit.rz(-2 * b, 1)
        circuit.cx(0, 1)
        circuit.rx(-quarter, [0, 1])
        return circuit
    circuit.global_phase = math.pi / 4
    circuit.rz(-quarter, 1)
    circuit.cx(1, 0)
    circuit.rz(quarter - 2 * c, 0)
    circuit.ry(2 * a - quarter, 1)
    circuit.cx(0, 1)
    circuit.ry(quarter - 2 * b, 1)
    circuit.cx(1, 0)
    circuit.rz(quarter, 0)
    return circuit
