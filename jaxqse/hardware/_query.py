"""The user's U as one instruction, which a protocol calls without looking inside."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Barrier, Delay, Gate, Instruction
from qiskit.circuit.library import UnitaryGate
from scipy.linalg import polar

from jaxqse._core._errors import InputError
from jaxqse.inputs._arrays import as_array, chosen_column
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs._defects import check_unitary
from jaxqse.inputs._register import Register, qiskit_register
from jaxqse.inputs.frameworks._objects import unwrap, unwrap_labelled
from jaxqse.inputs.frameworks._qiskit_names import STANDARD, declared_gate, is_standard

LABEL = "U"  # by which a noise model finds the queries
WRITTEN_NAME = "query"  # in OpenQASM, where U is taken
Step = tuple[Instruction, list[int]]  # an operation, and the indices of its qubits


class Query(NamedTuple):
    """An instruction, and the basis state whose image under it is estimated."""

    instruction: Instruction
    column: int
    estimates: str  # that image, in words
    register: Register  # the labels of U's qubits


def as_query(U: Any, column: int | None, check_dimension: Callable[[int], None]) -> Query:
    """A Qiskit gate or circuit as it is written, and anything else as a gate with its matrix.

    `check_dimension` refuses a dimension that the protocol cannot take, before any matrix is built.
    """
    if isinstance(U, QuantumCircuit | Instruction):
        check_dimension(2**U.num_qubits)
        instruction = _from_circuit(U) if isinstance(U, QuantumCircuit) else _labelled(U)
        source, labels = Circuit("U", qiskit_register(U.num_qubits), []), None
    else:
        source, labels = unwrap_labelled("U", U)
        if isinstance(source, Circuit):
            check_dimension(source.d)
        matrix = as_array("U", U)
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
            raise InputError(
                f"U must be one gate, circuit or square matrix, but it has shape {matrix.shape}; "
                "for a state, give a circuit that prepares it"
            )
        check_dimension(len(matrix))
        check_unitary("U", matrix)
        # Qiskit asks for more digits of unitarity than float32 has.
        instruction = UnitaryGate(polar(np.asarray(matrix, complex))[0], label=LABEL)
        source = source if isinstance(source, Circuit) else matrix
    register = labels or qiskit_register(instruction.num_qubits)
    index = chosen_column("U", source, column) or 0
    return Query(instruction, index, f"column {index} of {instruction.label}", register)


def steps_of(circuit: QuantumCircuit) -> list[Step]:
    """Each operation, with the indices of its qubits."""
    index = {qubit: k for k, qubit in enumerate(circuit.qubits)}
    return [(step.operation, [index[qubit] for qubit in step.qubits]) for step in circuit.data]


def truly_named(operation: Any) -> Any:
    """The same operation, in which a standard name means the standard gate, at every depth.

    A user's own gate of such a name is renamed, or a compiler or a backend would run Qiskit's in
    its place. Parameters that are not finite are refused.
    """
    for value in getattr(operation, "params", ()):
        if isinstance(value, float | complex | np.ndarray) and not np.isfinite(value).all():
            raise InputError(f"U is not finite: a parameter of {operation.name} is NaN or infinite")
    if isinstance(operation, AnnotatedOperation):
        return AnnotatedOperation(truly_named(operation.base_op), operation.modifiers)
    is_qiskits = str(type(operation).__module__).startswith("qiskit.circuit.library")
    if is_standard(operation) or (is_qiskits and operation.name not in STANDARD):
        return operation
    if gate := declared_gate(operation):
        return gate.base_class(*gate.params, label=operation.label)
    taken = operation.name in (*STANDARD, "barrier", "unitary")
    if (body := getattr(operation, "definition", None)) is None:
        if taken and hasattr(operation, "__array__"):
            return UnitaryGate(np.asarray(operation), label=operation.label)
        is_delay = operation.name == "delay"  # as qasm2.load gives one
        return Delay(*map(int, operation.params)) if is_delay else operation
    steps = [(step.operation, step.qubits) for step in body.data]
    parts = [truly_named(part) for part, _ in steps]
    if not taken and all(new is old for new, (old, _) in zip(parts, steps, strict=True)):
        return operation
    name, size = "own_" * taken + operation.name, operation.num_qubits
    own = Gate(name, size, []) if isinstance(operation, Gate) else Instruction(name, size, 0, [])
    own.params, own.label = operation.params, operation.label
    own.definition = body.copy_empty_like()
    for part, (_, qubits) in zip(parts, steps, strict=True):
        own.definition.append(part, qubits)
    return own


def _from_circuit(U: QuantumCircuit) -> Instruction:
    """All but the final measurements. Barriers stay, or a compiler would cancel echo pulses."""
    outline = U.copy_empty_like()  # which has the layout, and no gate to look into
    outline.global_phase = 0
    unwrap("U", outline)  # warns, as every reading of a circuit does, if its qubits were moved
    body = QuantumCircuit(U.qubits, name=WRITTEN_NAME, global_phase=U.global_phase)
    for step in U.remove_final_measurements(inplace=False).data:
        _check_forward(step.operation)
        body.append(truly_named(step.operation), step.qubits)
    all_gates = all(isinstance(step.operation, Gate) for step in body.data)
    return body.to_gate(label=LABEL) if all_gates else body.to_instruction(label=LABEL)


def _labelled(U: Instruction) -> Instruction:
    """A copy with the label by which noise is attached: the user's own, if there is one."""
    _check_forward(U)
    U = truly_named(U)
    if not U.label and is_standard(U):
        warnings.warn(
            f'each query is labelled "{LABEL}", so Aer gives it the errors attached to "{LABEL}", '
            f'and not those attached to "{U.name}", as a backend\'s are. For those, give the gate '
            f'label="{U.name}"; label="{LABEL}" keeps this choice without a warning',
            stacklevel=4,
        )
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
