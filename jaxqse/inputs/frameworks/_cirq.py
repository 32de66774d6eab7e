"""Cirq's circuits, operations and gates. Imported only once one of them has been passed."""

from collections.abc import Iterable
from functools import partial
from math import prod
from typing import Any

import cirq

from jaxqse._core._errors import InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._circuit import WIDEST_GATE, Circuit
from jaxqse.inputs._register import Register
from jaxqse.inputs.frameworks._labelled import Labelled, pauli_matrix
from jaxqse.inputs.frameworks._recorder import Recorder, unbound_error

_RESOLVE = "use cirq.resolve_parameters"


def convert(name: str, value: Any) -> Any:
    """Return a `Circuit` or an array."""
    if isinstance(value, cirq.MutablePauliString):
        value = value.frozen()
    if isinstance(value, cirq.LinearCombinationOfGates | cirq.LinearCombinationOfOperations):
        qubits = len(value.qubits) if hasattr(value, "qubits") else value.num_qubits() or 0
        require_memory(64 * 4**qubits, f"the matrix of {name}", "use fewer qubits")
        return value.matrix()
    if isinstance(value, cirq.Gate):
        value = value.on(*cirq.LineQid.for_gate(value))
    scaled = isinstance(value, cirq.PauliString) and not cirq.has_unitary(value)
    if scaled or isinstance(value, cirq.PauliSum):
        register, terms = _pauli_sum(name, value)
        return pauli_matrix(name, terms, register.labels)
    if isinstance(value, cirq.ProductState):
        require_memory(48 * 2 ** len(value), f"the vector of {name}", "use fewer qubits")
        return value.state_vector()
    if isinstance(value, cirq.PauliSumExponential):
        value = cirq.Circuit(list(value))  # its terms commute, so this is exact
    if isinstance(value, cirq.Operation | cirq.Moment):
        value = cirq.Circuit(value)
    if not isinstance(value, cirq.AbstractCircuit):
        raise InputTypeError(
            f"{name} must be an array of numbers or a circuit, got {type(value).__name__}"
        )
    return _from_circuit(name, value)


def convert_operator(name: str, value: Any) -> Any:
    """Return an observable or a projector: a `Labelled`, or an array if it names no qubits."""
    if isinstance(value, cirq.MutablePauliString):
        value = value.frozen()
    if isinstance(value, cirq.PauliString | cirq.PauliSum):
        return _pauli_sum(name, value)
    if isinstance(value, cirq.ProjectorString):
        value = cirq.ProjectorSum.from_projector_strings(value)
    if isinstance(value, cirq.ProjectorSum):
        register = _register(value.qubits)
        require_memory(96 * prod(register.shape), f"the diagonal of {name}", "use fewer qubits")
        return Labelled(register, value.matrix(sorted(value.qubits)).tocsr())
    converted = convert(name, value)
    if isinstance(value, cirq.LinearCombinationOfOperations):
        return Labelled(_register(value.qubits), converted)
    if isinstance(converted, Circuit) and not isinstance(value, cirq.Gate):
        return Labelled(converted.register, converted.matrix())
    return converted


def array_register(value: Any) -> Register | None:
    """The labels of a state or an operator that `convert` turns into an array."""
    qubits = getattr(value, "qubits", None)
    return None if qubits is None else _register(qubits).loosened()


def _register(qubits: Iterable[cirq.Qid]) -> Register:
    ordered = tuple(sorted(qubits))
    return Register("cirq", ordered, tuple(qubit.dimension for qubit in ordered))


def _pauli_sum(name: str, value: Any) -> Labelled:
    strings = [value] if isinstance(value, cirq.PauliString) else list(value)
    if unbound := cirq.parameter_names(strings):
        raise unbound_error(name, unbound, _RESOLVE)
    terms = [
        (complex(string.coefficient), {qubit: str(pauli) for qubit, pauli in string.items()})
        for string in strings
    ]
    return Labelled(_register(value.qubits), terms)


def _from_circuit(name: str, circuit: cirq.AbstractCircuit) -> Circuit:
    if cirq.is_parameterized(circuit):
        raise unbound_error(name, cirq.parameter_names(circuit), _RESOLVE)
    recorder = Recorder(name, _register(circuit.all_qubits()), "moment {}".format)
    for index, moment in enumerate(circuit):
        recorder.position = index
        for operation in moment:
            _record(recorder, operation)
    return recorder.circuit()


def _record(recorder: Recorder, operation: Any) -> None:
    qubits, gate, bare = operation.qubits, operation.gate, operation.untagged
    label = type(gate or bare).__name__
    if isinstance(gate, cirq.MeasurementGate | cirq.PauliMeasurementGate):
        return recorder.measure(qubits, computational=isinstance(gate, cirq.MeasurementGate))
    if isinstance(gate, cirq.ResetChannel):
        return recorder.reset(qubits)
    if isinstance(gate, cirq.StatePreparationChannel):
        return recorder.prepare(label, gate.state, qubits)
    if cirq.control_keys(operation):
        raise recorder.refusal("branches on a mid-circuit measurement")
    if isinstance(gate, cirq.IdentityGate | cirq.WaitGate):
        return None
    unitary, wide = cirq.has_unitary(operation), _is_wide(operation)
    controlled = wide and unitary and isinstance(bare, cirq.ControlledOperation)
    if controlled and not _is_wide(bare.sub_operation):
        return _record_controlled(recorder, bare)
    if (wide or not unitary) and not isinstance(gate, cirq.MatrixGate):
        parts = cirq.decompose_once(operation, None)
        # A decomposition that borrows ancillas does not fit the register.
        if parts is not None and all(x in recorder.axis_of for part in parts for x in part.qubits):
            for part in parts:
                _record(recorder, part)
            return None
    if not unitary:
        raise recorder.refusal(f"has noise or another operation with no unitary matrix ({label})")
    return recorder.gate(label, partial(cirq.unitary, operation), qubits)


def _is_wide(operation: cirq.Operation) -> bool:
    return prod(cirq.qid_shape(operation)) > WIDEST_GATE


def _record_controlled(recorder: Recorder, operation: Any) -> None:
    """One gate for each setting of the controls that turns it on. Decomposing takes seconds."""
    target = operation.sub_operation
    label = type(target.gate or target).__name__
    for levels in operation.control_values.expand():
        controls = zip(operation.controls, levels, strict=True)
        recorder.gate(label, partial(cirq.unitary, target), target.qubits, controls)
