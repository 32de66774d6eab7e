"""A round's settings as Qiskit circuits. Their two ends take fewer CX than a whole unitary."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Instruction

from jaxqse.hardware._synthesis import basis_change, in_basic_gates, state_preparation
from jaxqse.sequential._history import Setting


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
    ends = [
        (needed(state_preparation, s.before[:, 0]), needed(basis_change, s.after)) for s in settings
    ]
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
