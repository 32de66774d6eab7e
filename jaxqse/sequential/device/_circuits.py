"""A round's settings as Qiskit circuits. Their two ends take fewer CX than a whole unitary."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Instruction
from scipy.linalg import null_space

from jaxqse.circuits._synthesis import ROUNDING, from_weyl_form, in_basic_gates
from jaxqse.sequential.learner._settings import Setting

_YY, _ZZ = np.fliplr(np.diag([-1, 1, 1, -1])), np.array([1, -1, -1, 1])


def round_circuits(
    settings: Sequence[Setting],
    query: Instruction | QuantumCircuit,
    translate: Callable[[list[QuantumCircuit]], list[QuantumCircuit]] = list,
    qubits: Sequence[int] | None = None,
) -> list[QuantumCircuit]:
    """One circuit for each setting, measured into a register that has the setting's name.

    A barrier on all of U's qubits stands on each side of a query, so that no compiler merges it.

    Args:
        settings: All that `Learner.ask` gave.
        query: U, which is written out as it is.
        translate: Rewrites the known gates for a device, each once, however often it recurs.
        qubits: Where U's qubits go in the circuits.
    """
    qubits = list(range(query.num_qubits) if qubits is None else qubits)
    recipes: dict[Any, tuple[Callable[[np.ndarray], QuantumCircuit], np.ndarray]] = {}

    def needed(build: Callable[[np.ndarray], QuantumCircuit], array: np.ndarray) -> Any:
        recipes.setdefault(key := (build, array.tobytes()), (build, array))
        return key

    between = needed(in_basic_gates, settings[0].between)
    ends = [(needed(preparation, s.before[:, 0]), needed(basis_change, s.after)) for s in settings]
    built = translate([build(array) for build, array in recipes.values()])
    blocks = dict(zip(recipes, built, strict=True))

    middle, circuits = QuantumCircuit(max(qubits) + 1), []
    middle.compose(_alternated(query, blocks[between], settings[0].power), qubits, inplace=True)
    for setting, (before, after) in zip(settings, ends, strict=True):
        circuit = middle.copy(setting.name)  # far faster than composing with it
        circuit.add_register(bits := ClassicalRegister(len(qubits), setting.name))
        circuit.compose(blocks[before], qubits, front=True, inplace=True, copy=False)
        circuit.compose(blocks[after], qubits, inplace=True, copy=False)
        circuit.barrier(qubits)
        circuit.measure(qubits, bits)
        circuits.append(circuit)
    return circuits


def _alternated(
    query: Instruction | QuantumCircuit, between: QuantumCircuit, power: int
) -> QuantumCircuit:
    """U (between U)^(power − 1), by repeated doubling."""
    circuit = QuantumCircuit(query.num_qubits)
    circuit.barrier()
    circuit.compose(query, inplace=True)
    circuit.barrier()
    steps, left = between.compose(circuit), power - 1
    while left:
        if left % 2:
            circuit.compose(steps, inplace=True, copy=False)
        if left := left // 2:
            steps = steps.compose(steps, copy=False)
    return circuit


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
