"""PennyLane's operators, tapes and QNodes. Imported only once one of them has been passed."""

from functools import partial
from typing import Any

import pennylane as qml

from jaxqse._core._checks import is_traced
from jaxqse.inputs._circuit import WIDEST_GATE
from jaxqse.inputs._recorder import Recorder
from jaxqse.inputs._register import Register


def convert(name: str, value: Any) -> Any:
    """Return a `Circuit`."""
    wires = None
    if isinstance(value, qml.QNode):
        wires = value.device.wires
        try:
            value = qml.workflow.construct_tape(value, level="user")()
        except TypeError as error:
            raise ValueError(
                f"{name} has unbound parameters ({error}); give a QNode that takes no arguments"
            ) from None
    if isinstance(value, qml.operation.Operator):
        value = qml.tape.QuantumScript([value])
    if not isinstance(value, qml.tape.QuantumScript):
        return value
    order = list(value.wires if wires is None else wires)
    if wires is None and set(order) == set(range(len(order))):
        order.sort()  # as default.qubit does; other labels keep their order of appearance
    recorder = Recorder(name, Register("pennylane", tuple(order), (2,) * len(order)))
    with qml.QueuingManager.stop_recording():
        for operator in value.operations:
            _record(recorder, operator, order)
    return recorder.circuit()


def _record(recorder: Recorder, operator: Any, order: list[Any]) -> None:
    axes = [order.index(wire) for wire in operator.wires]
    if is_traced(operator.data):
        raise TypeError(f"{recorder.name} has traced parameters; pass qml.matrix(operator) instead")
    if isinstance(operator, qml.Barrier | qml.Snapshot | qml.WireCut | qml.Identity):
        return
    if type(operator).__name__.startswith(("MidMeasure", "Conditional")):
        raise recorder.refusal("has a mid-circuit measurement")
    wide = 2 ** len(axes) > WIDEST_GATE and not isinstance(operator, qml.QubitUnitary)
    if operator.has_decomposition and (wide or not operator.has_matrix):
        for part in operator.decomposition():
            _record(recorder, part, order)
    elif operator.has_matrix or operator.has_sparse_matrix:
        recorder.gate(operator.name, partial(qml.matrix, operator), axes)
    else:
        raise recorder.refusal(f"has noise or another operation with no matrix ({operator.name})")
