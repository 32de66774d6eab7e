"""Writing OpenQASM 2: a file's U as one gate, and a circuit as text."""

import re
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

from jaxqse.circuits._builder import bits_holding
from jaxqse.circuits._query import LABEL, WRITTEN_NAME
from jaxqse.circuits._synthesis import in_basic_gates, is_exactly
from jaxqse.inputs._circuit import Circuit, Reset

# The gates of the first qelib1.inc, which every reader has, that take one angle or none.
_PLAIN = ("x", "y", "z", "h", "s", "sdg", "t", "tdg", "cx", "cy", "cz", "ch", "ccx")
_ROTATIONS = ("rx", "ry", "rz", "u1", "crz", "cu1")


def qasm_text(circuit: QuantumCircuit) -> str:
    """The circuit with a statement on each line, even inside a gate's definition.

    Cirq's reader has no `barrier`, and reads the rest once those lines are deleted.
    """

    def spread(body: re.Match[str]) -> str:
        return "{\n" + "".join(f"  {part.strip()};\n" for part in body[1].split(";")[:-1]) + "}"

    return re.sub(r"\{(.*)\}", spread, qasm2.dumps(circuit)) + "\n"


def qasm_gate(content: np.ndarray | Circuit | None, qubits: int) -> Gate:
    """A file's matrix or circuit as a gate that OpenQASM 2 can hold; for None, an opaque one.

    A circuit is written gate by gate, so that a device does the work that the file asks for. A
    `Circuit` does not say where its barriers were, so one stands between every two gates.
    """
    gate = Gate(WRITTEN_NAME, qubits, [], label=LABEL)
    if isinstance(content, Circuit):
        gate.definition = body = QuantumCircuit(qubits)
        for step in content.steps:
            matrix = replace(content, steps=[step]).matrix()  # which refuses a reset
            assert not isinstance(step, Reset)
            if not step.axes:  # a global phase, which OpenQASM 2 cannot hold
                continue
            if body.data:
                body.barrier()
            own = [qubits - 1 - axis for axis in step.axes]
            body.compose(_step_circuit(step.label, matrix, own), inplace=True)
    elif content is not None:
        gate.definition = in_basic_gates(content)
    return gate


def _step_circuit(name: str, matrix: np.ndarray, qubits: list[int]) -> QuantumCircuit:
    """A step with this matrix on the whole register: by its name if it can be, else decomposed."""
    width = len(matrix).bit_length() - 1
    if len(qubits) < width:  # take the block in which the other qubits are 0
        lowest_first, own = qubits[::-1], list(reversed(range(len(qubits))))
        levels = [bits_holding(value, lowest_first) for value in range(2 ** len(qubits))]
        part = _step_circuit(name, matrix[np.ix_(levels, levels)], own)
        return QuantumCircuit(width).compose(part, lowest_first)
    if name in _PLAIN + _ROTATIONS:
        kind = get_standard_gate_name_mapping()[name]
        for order in (qubits[::-1], qubits) if kind.num_qubits == width else ():
            circuit = QuantumCircuit(width)
            circuit.append(kind.base_class(*[1.0] * len(kind.params)), order)
            if name in _ROTATIONS:
                angle = _angle(Operator(circuit).data, matrix)
                circuit = QuantumCircuit(width)
                circuit.append(kind.base_class(angle), order)
            if is_exactly(circuit, matrix):
                return circuit
    return in_basic_gates(matrix)


def _angle(unit: np.ndarray, matrix: np.ndarray) -> float:
    """The angle of a rotation, given the matrix of the same rotation by 1."""
    values, vectors = np.linalg.eig(unit)
    fastest = np.abs(np.angle(values)).argmax()
    vector = vectors[:, fastest]
    return float(np.angle(np.vdot(vector, matrix @ vector)) / np.angle(values[fastest]))
