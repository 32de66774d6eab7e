"""A circuit's two ends, in fewer CX gates than a whole unitary takes, and exact to rounding."""

import numpy as np
from qiskit import QuantumCircuit
from scipy.linalg import null_space

from jaxqse.circuits._synthesis import ROUNDING, from_weyl_form, in_basic_gates

_YY, _ZZ = np.fliplr(np.diag([-1, 1, 1, -1])), np.array([1, -1, -1, 1])


def basis_change(matrix: np.ndarray) -> QuantumCircuit:
    """A unitary that is measured next, so that any diagonal may follow: 2 CX on two qubits."""
    if len(matrix) != 4:
        return in_basic_gates(matrix)
    return from_weyl_form(_easing(matrix)[:, None] * matrix)


def preparation(state: np.ndarray) -> QuantumCircuit:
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
        circuit.compose(preparation(own[:, 0]), [qubit], inplace=True)
        return circuit.compose(preparation(theirs[0]), others)
    rest = np.column_stack([theirs.T, null_space(theirs.conj())])
    phases = _easing(rest.T) if width == 3 else np.ones(2)
    circuit.compose(preparation(sizes / phases[:2]), [qubit], inplace=True)
    circuit.cx(qubit, others[0])
    circuit.compose(in_basic_gates(own), [qubit], inplace=True)
    return circuit.compose(in_basic_gates(rest * phases), others)


def _easing(matrix: np.ndarray) -> np.ndarray:
    """The diagonal of the exp(iθZZ) that, after a two-qubit gate, makes the pair take two CX.

    M of determinant 1 takes two if M·YY·Mᵀ·YY has a real trace.
    """
    terms = np.diag(matrix @ _YY @ matrix.T @ _YY) / np.sqrt(complex(np.linalg.det(matrix)))
    return np.exp(0.5j * np.arctan2(-terms.sum().imag, (terms @ _ZZ).real) * _ZZ)
