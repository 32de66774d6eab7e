"""A unitary on one to three qubits as rotations and CX gates, exact to rounding.

A circuit may repeat a gate thousands of times, and any error with it.
"""

import math
from contextlib import suppress

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.synthesis import (
    OneQubitEulerDecomposer,
    TwoQubitBasisDecomposer,
    TwoQubitWeylDecomposition,
    qs_decomposition,
)
from scipy.linalg import null_space

ROUNDING = 1e-12  # the largest error in an entry of a matrix that counts as none
_EXACT = 1e-11  # the rounding of the hundred gates that three qubits take
_ATTEMPTS = 8
_YY, _ZZ = np.fliplr(np.diag([-1, 1, 1, -1])), np.array([1, -1, -1, 1])


def in_basic_gates(matrix: np.ndarray) -> QuantumCircuit:
    """At most 3 CX on two qubits, or 2 for a real rotation. On three, about 20, up to a phase."""
    matrix = np.asarray(matrix, complex)
    if len(matrix) == 2:
        return OneQubitEulerDecomposer("ZYZ")(matrix)
    if len(matrix) == 8:
        return _on_three_qubits(matrix)
    circuit = TwoQubitBasisDecomposer(CXGate(), euler_basis="ZYZ")(matrix, approximate=False)
    # Even so, Qiskit takes a gate within an infidelity of 1e-9 of a simpler one for that one.
    return circuit if is_exactly(circuit, matrix) else from_weyl_form(matrix)


def is_exactly(gates: object, matrix: np.ndarray) -> bool:
    """Whether a Qiskit gate or circuit has this matrix, with its phase."""
    found = Operator(gates).data
    return found.shape == matrix.shape and np.abs(found - matrix).max() <= ROUNDING


def is_gate(circuit: QuantumCircuit, matrix: np.ndarray) -> bool:
    """Whether a circuit has this matrix, up to a phase."""
    found = Operator(circuit).data
    return np.abs(found - matrix * np.exp(1j * np.angle(np.vdot(matrix, found)))).max() <= _EXACT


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


def _on_three_qubits(matrix: np.ndarray) -> QuantumCircuit:
    # Qiskit rounds a part that is nearly simple, and fails on some. A few gates in front, which
    # the rest must undo, leave no such part.
    front, rng = QuantumCircuit(3), np.random.default_rng(0)
    for attempt in range(_ATTEMPTS):
        with suppress(QiskitError):
            rest = qs_decomposition(matrix @ Operator(front).data.conj().T)
            if is_gate(circuit := front.compose(_unrolled(rest)), matrix):
                return circuit
        for qubit in range(3):
            front.ry(rng.uniform(1, 2), qubit)
            front.rz(rng.uniform(1, 2), qubit)
        if attempt:
            front.cx(attempt % 2, attempt % 2 + 1)
    raise ArithmeticError("Qiskit found no exact circuit for a known gate")


def _unrolled(circuit: QuantumCircuit) -> QuantumCircuit:
    """In the rotations and CX gates that every reader of OpenQASM has."""
    flat = QuantumCircuit(circuit.num_qubits)
    for step in circuit.data:
        gate, qubits = step.operation, [circuit.find_bit(q).index for q in step.qubits]
        if isinstance(gate, CXGate):
            flat.append(gate, qubits)
        elif len(qubits) <= 2:
            flat.compose(in_basic_gates(Operator(gate).data), qubits, inplace=True)
        else:
            flat.compose(_unrolled(gate.definition), qubits, inplace=True)
    return flat


def basis_change(matrix: np.ndarray) -> QuantumCircuit:
    """A unitary that is measured next, so that any diagonal may follow: 2 CX on two qubits."""
    if len(matrix) != 4:
        return in_basic_gates(matrix)
    return from_weyl_form(_easing(matrix)[:, None] * matrix)


def state_preparation(state: np.ndarray) -> QuantumCircuit:
    """From |0> to a state: no CX for a product, at most 1 on two qubits, and 3 on three."""
    width = len(state).bit_length() - 1
    if width == 1:
        return in_basic_gates(np.array([state, [-state[1].conj(), state[0].conj()]]).T)

    def schmidt(qubit: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        halves = np.moveaxis(state.reshape((2,) * width), width - 1 - qubit, 0).reshape(2, -1)
        return np.linalg.svd(halves, full_matrices=False)

    qubit = next((q for q in range(width) if schmidt(q)[1][1] <= ROUNDING), 0)
    (own, sizes, theirs), others = schmidt(qubit), [q for q in range(width) if q != qubit]
    circuit = QuantumCircuit(width)
    if sizes[1] <= ROUNDING:
        circuit.compose(state_preparation(own[:, 0]), [qubit], inplace=True)
        return circuit.compose(state_preparation(theirs[0]), others)
    rest = np.column_stack([theirs.T, null_space(theirs.conj())])
    phases = _easing(rest.T) if width == 3 else np.ones(2)
    circuit.compose(state_preparation(sizes / phases[:2]), [qubit], inplace=True)
    circuit.cx(qubit, others[0])
    circuit.compose(in_basic_gates(own), [qubit], inplace=True)
    return circuit.compose(in_basic_gates(rest * phases), others)


def _easing(matrix: np.ndarray) -> np.ndarray:
    """The diagonal of the exp(iθZZ) that, after a two-qubit gate, makes the pair take two CX.

    M of determinant 1 takes two if M·YY·Mᵀ·YY has a real trace.
    """
    terms = np.diag(matrix @ _YY @ matrix.T @ _YY) / np.sqrt(complex(np.linalg.det(matrix)))
    return np.exp(0.5j * np.arctan2(-terms.sum().imag, (terms @ _ZZ).real) * _ZZ)
