"""Qiskit's `PauliEvolutionGate`, as the exact exponential that it stands for.

The gate's definition is a product formula, which is exact only where all its terms commute.
"""

import warnings
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, circuit as qc, quantum_info
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.synthesis import LieTrotter

from jaxqse._core._errors import InputError
from jaxqse.inputs._circuit import MatrixFree
from jaxqse.inputs.frameworks._labelled import PauliTerm, pauli_matrix


def pauli_sum(operator: Any) -> quantum_info.SparsePauliOp:
    """A Pauli, a sparse observable or a list of them, as one sum."""
    if isinstance(operator, list):
        return quantum_info.SparsePauliOp.sum([pauli_sum(part) for part in operator])
    if type(operator).__name__ == "SparseObservable":
        return quantum_info.SparsePauliOp.from_sparse_observable(operator)
    return quantum_info.SparsePauliOp(operator)


def pauli_terms(operator: quantum_info.SparsePauliOp) -> list[PauliTerm]:
    """A sum's terms, labelled by their qubits' numbers."""
    return [
        (complex(coefficient), {k: x for k, x in enumerate(reversed(text)) if x != "I"})
        for text, coefficient in operator.to_list()
    ]


def exact_product(gate: PauliEvolutionGate) -> QuantumCircuit | None:
    """One rotation for each term, if the terms commute; else None."""
    total = pauli_sum(gate.operator)
    if not _terms_commute(total):
        return None
    return LieTrotter().synthesize(PauliEvolutionGate(total, gate.time))


def exponential(name: str, gate: PauliEvolutionGate) -> MatrixFree:
    """exp(−i H t) to rounding, with the gate's last qubit the most significant."""
    from scipy.sparse.linalg import expm_multiply

    if type(gate.synthesis) is not LieTrotter or gate.synthesis.reps != 1:
        warnings.warn(
            f"a PauliEvolutionGate in {name} is taken as the exact exponential, and its "
            f"{type(gate.synthesis).__name__} synthesis is not used; for that, decompose() it",
            stacklevel=2,
        )
    if not np.isfinite(time := float(gate.time)):
        raise InputError(f"gate {gate.name} is not finite: its time is NaN or infinite")
    terms = pauli_terms(pauli_sum(gate.operator))
    hamiltonian = pauli_matrix(name, terms, range(gate.num_qubits)[::-1])
    return lambda columns: expm_multiply(-1j * time * hamiltonian, columns)


def warn_if_approximated(name: str, operation: Any) -> None:
    """Say so where Qiskit, in adding a control, has put a product formula for an evolution."""
    if type(operation) is qc.ControlledGate and _holds_evolution(operation.base_gate):
        warnings.warn(
            f"gate {operation.name} in {name} holds a PauliEvolutionGate's product formula, not "
            "the exact exponential; for that, call control() on the PauliEvolutionGate itself",
            stacklevel=2,
        )


def _terms_commute(operator: quantum_info.SparsePauliOp) -> bool:
    paulis = operator.paulis
    return all(paulis.commutes(pauli).all() for pauli in paulis)


def _holds_evolution(gate: Any) -> bool:
    if isinstance(gate, PauliEvolutionGate):
        return not _terms_commute(pauli_sum(gate.operator))
    definition = None if hasattr(gate, "__array__") else getattr(gate, "definition", None)
    return any(_holds_evolution(item.operation) for item in definition or ())
