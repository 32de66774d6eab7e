"""Exact simulators for the tests: Aer's state vector, and a sparse one for wide circuits."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator


def aer(**options):
    return AerSimulator(max_parallel_threads=1, **options)


def sparse_state(circuit):
    """The bit strings that occur and their amplitudes. Measurements and barriers are skipped."""
    strings, amplitudes = np.zeros(1, np.int64), np.exp([1j * circuit.global_phase])
    for step in circuit.data:
        if step.name in ("measure", "barrier"):
            continue
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        matrix = step.operation.to_matrix()
        spread = np.array([_spread(value, qubits) for value in range(len(matrix))])
        values, rest = _values(strings, qubits), strings & ~spread[-1]
        if np.count_nonzero(matrix) == len(matrix):  # a permutation with phases
            images = np.abs(matrix).argmax(axis=0)[values]
            strings, amplitudes = rest | spread[images], amplitudes * matrix[images, values]
            continue
        rests, rows = np.unique(rest, return_inverse=True)
        table = np.zeros((len(rests), len(matrix)), complex)
        table[rows, values] = amplitudes
        strings, amplitudes = (rests[:, None] | spread).ravel(), (table @ matrix.T).ravel()
        kept = np.abs(amplitudes) > 1e-14
        strings, amplitudes = strings[kept], amplitudes[kept]
    return strings, amplitudes


def sparse_probabilities(circuit, outcomes):
    """The probability of each of the register's first values."""
    strings, amplitudes = sparse_state(circuit)
    values = _values(strings, measured_qubits(circuit))
    return np.bincount(np.minimum(values, outcomes), np.abs(amplitudes) ** 2, outcomes)[:outcomes]


def probabilities(circuit, **options):
    """The exact probability of each value of the register, from Aer."""
    bare = QuantumCircuit(circuit.qubits)
    for step in circuit.data:
        if step.name != "measure":
            bare.append(step)
    bare.save_probabilities(measured_qubits(circuit))
    simulator = aer(**{"method": "statevector", "enable_truncation": False} | options)
    return simulator.run(bare, shots=1).result().data()["probabilities"]


def measured_qubits(circuit):
    """The qubit that each classical bit reads, from bit 0."""
    pairs = [(*step.clbits, *step.qubits) for step in circuit.data if step.name == "measure"]
    return [qubit for _, qubit in sorted([circuit.find_bit(b).index for b in p] for p in pairs)]


def _spread(value, qubits):
    return sum((value >> bit & 1) << qubit for bit, qubit in enumerate(qubits))


def _values(strings, qubits):
    return sum((strings >> qubit & 1) << bit for bit, qubit in enumerate(qubits))
