"""Cirq's circuits, operations and gates. Imported only once one of them has been passed."""

from functools import partial
from math import prod
from typing import Any

import cirq

from jaxqse._core._memory import require_memory
from jaxqse.inputs._circuit import WIDEST_GATE
from jaxqse.inputs._recorder import Recorder
from jaxqse.inputs._register import Register


def convert(name: str, value: Any) -> Any:
    """Return a `Circuit` or an array."""
    if isinstance(value, cirq.PauliSum):
        require_memory(48 * 4 ** len(value.qubits), f"the matrix of {name}", "use fewer qubits")
        return value.matrix()
    if isinstance(value, cirq.Gate):
        value = value.on(*cirq.LineQid.for_gate(value))
    if isinstance(value, cirq.Operation | cirq.Moment):
        value = cirq.Circuit(value)
    if not isinstance(value, cirq.AbstractCircuit):
        return value
    qubits = sorted(value.all_qubits())
    shape = tuple(qubit.dimension for qubit in qubits)
    recorder = Recorder(name, Register("cirq", tuple(qubits), shape))
    if cirq.is_parameterized(value):
        raise recorder.unbound(cirq.parameter_names(value), "use cirq.resolve_parameters")
    place = {qubit: axis for axis, qubit in enumerate(qubits)}
    for operation in value.all_operations():
        _record(recorder, operation, place)
    return recorder.circuit()


def _record(recorder: Recorder, operation: cirq.Operation, place: dict[cirq.Qid, int]) -> None:
    axes = [place[qubit] for qubit in operation.qubits]
    label = type(operation.gate or operation.untagged).__name__
    if isinstance(operation.gate, cirq.MeasurementGate):
        return recorder.measure(axes)
    if isinstance(operation.gate, cirq.ResetChannel):
        return recorder.reset(axes)
    if cirq.control_keys(operation):
        raise recorder.refusal("branches on a mid-circuit measurement")
    if isinstance(operation.gate, cirq.IdentityGate | cirq.WaitGate):
        return None
    unitary = cirq.has_unitary(operation)
    wide = prod(cirq.qid_shape(operation)) > WIDEST_GATE
    if (wide or not unitary) and not isinstance(operation.gate, cirq.MatrixGate):
        parts = cirq.decompose_once(operation, None)
        # A decomposition that borrows ancillas does not fit the register.
        if parts is not None and all(set(part.qubits) <= place.keys() for part in parts):
            for part in parts:
                _record(recorder, part, place)
            return None
    if not unitary:
        raise recorder.refusal(f"has noise or another operation with no matrix ({label})")
    return recorder.gate(label, partial(cirq.unitary, operation), axes)
