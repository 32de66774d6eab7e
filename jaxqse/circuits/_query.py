"""The user's U as one instruction, which the experiment calls without looking inside."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay, Gate, Instruction
from qiskit.circuit.library import UnitaryGate
from qiskit.synthesis import OneQubitEulerDecomposer
from scipy.linalg import polar

from jaxqse._core._errors import InputError
from jaxqse.circuits._builder import bits_for, two_qubit_circuit
from jaxqse.inputs._arrays import as_array
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs._columns import chosen_column
from jaxqse.inputs._defects import check_unitary
from jaxqse.inputs._objects import unwrap
from jaxqse.inputs._register import Register, qiskit_register

LABEL = "U"  # by which a noise model finds the queries
WRITTEN_NAME = "query"  # in OpenQASM, where U is taken


class Query(NamedTuple):
    """An instruction, and the basis state whose image under it is estimated."""

    instruction: Instruction
    column: int
    estimates: str  # that image, in words
    register: Register  # the labels of U's qubits


def as_query(U: Any, d: int, column: int | None) -> Query:
    """A Qiskit gate or circuit as it is, and anything else as a gate with its matrix."""
    register = qiskit_register(bits_for(d))
    if isinstance(U, QuantumCircuit | Instruction):
        _check_dimension(2**U.num_qubits, d)
        instruction, source = _labelled(U), Circuit("U", register, [])
    else:
        source = unwrap("U", U)
        if isinstance(source, Circuit):
            _check_dimension(source.d, d)
            register = source.register
        matrix = as_array("U", U)
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
            raise InputError(
                f"U must be one gate, circuit or square matrix, but it has shape {matrix.shape}; "
                "for a state, give a circuit that prepares it"
            )
        _check_dimension(len(matrix), d)
        check_unitary("U", matrix)
        # Qiskit asks for more digits of unitarity than float32 has.
        instruction = UnitaryGate(polar(np.asarray(matrix, complex))[0], label=LABEL)
        source = source if isinstance(source, Circuit) else matrix
    index = chosen_column("U", source, column) or 0
    return Query(instruction, index, f"column {index} of {instruction.label}", register)


def written_gate(content: np.ndarray | Circuit | None, d: int) -> Gate:
    """A file's matrix or circuit as a gate that OpenQASM 2 can hold; for None, an opaque one.

    A circuit is rewritten gate by gate, so that a device does the work that the file asks for.
    """
    gate = Gate(WRITTEN_NAME, bits_for(d), [], label=LABEL)
    if content is None:
        return gate
    if isinstance(content, Circuit):
        matrices = [replace(content, steps=[step]).matrix() for step in content.steps]
    else:
        matrices = [content]
    gate.definition = QuantumCircuit(gate.num_qubits)
    for matrix in matrices:
        gate.definition.compose(in_basic_gates(matrix), inplace=True)
    return gate


def in_basic_gates(matrix: np.ndarray) -> QuantumCircuit:
    """A unitary on one qubit or two, in Rz, Ry and CX."""
    matrix = np.asarray(matrix, complex)
    return OneQubitEulerDecomposer("ZYZ")(matrix) if len(matrix) == 2 else two_qubit_circuit(matrix)


def _check_dimension(found: int, d: int) -> None:
    if found != d:
        qubits = f"acts on {bits_for(found)} qubit(s), so it " if found.bit_count() == 1 else ""
        raise InputError(
            f"U {qubits}has dimension {found:,}, but the probe is for d = {d}; give a U on "
            f"{bits_for(d)} qubit(s), or a probe of U's dimension"
        )


def _labelled(U: QuantumCircuit | Instruction) -> Instruction:
    """A copy with the label by which noise is attached: the user's own, if there is one."""
    if isinstance(U, QuantumCircuit):
        gates = QuantumCircuit(U.qubits, name=WRITTEN_NAME, global_phase=U.global_phase)
        for step in U.remove_final_measurements(inplace=False).data:
            _check_forward(step.operation)
            if not isinstance(step.operation, Barrier):
                gates.append(step.operation, step.qubits)
        all_gates = all(isinstance(step.operation, Gate) for step in gates.data)
        return gates.to_gate(label=LABEL) if all_gates else gates.to_instruction(label=LABEL)
    _check_forward(U)
    instruction = U.to_mutable()
    instruction.label = U.label or LABEL
    return instruction


def _check_forward(operation: Any) -> None:
    """Refuse an instruction that would measure or reset the probe."""
    if not isinstance(operation, Instruction) or isinstance(operation, Gate | Barrier | Delay):
        return
    if operation.definition is not None:
        for step in operation.definition.data:
            _check_forward(step.operation)
    if operation.definition is None or operation.num_clbits:
        raise InputError(
            f"U holds the instruction {operation.name}, which is not a gate, and it must act on "
            "qubits that are entangled with others; use gates only, and prepare_state in place "
            "of initialize"
        )
