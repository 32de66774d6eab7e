"""PennyLane's operators, tapes and QNodes. Imported only once one of them has been passed."""

import inspect
import warnings
from collections.abc import Hashable, Iterable, Iterator
from copy import copy
from functools import partial, reduce
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices.default_qubit import stopping_condition

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._tracing import is_traced
from jaxqse.inputs._circuit import WIDEST_GATE, Circuit
from jaxqse.inputs._register import Register, listed
from jaxqse.inputs.frameworks._labelled import Labelled
from jaxqse.inputs.frameworks._objects import is_sparse
from jaxqse.inputs.frameworks._recorder import Recorder

_NO_EFFECT = (qml.Barrier, qml.Snapshot, qml.WireCut, qml.Identity)


def convert(name: str, value: Any) -> Any:
    """Return a `Circuit`."""
    device, lone = None, isinstance(value, qml.operation.Operator)
    if isinstance(value, qml.QNode):
        device, value = value.device, _tape_of(name, value)
    if lone:
        value = qml.tape.QuantumScript([value])
    if not isinstance(value, qml.tape.QuantumScript):
        return value
    qutrits = "qutrit" in getattr(device, "name", "") or any(map(_on_qutrits, value.operations))
    levels = 3 if qutrits else 2
    with qml.QueuingManager.stop_recording():
        parts = [list(_parts(name, operator, levels)) for operator in value.operations]
        # A decomposition may bring in work wires that its operator does not list.
        used = [*value.wires, *(wire for group in parts for part in group for wire in part.wires)]
        device_wires = getattr(device, "wires", None)
        if device_wires is None and not lone and not _is_numbered(used):
            used = [*(wire for wire in _as_simulated(value.operations) if wire in used), *used]
        register = wire_register(name, used, levels, device_wires)
        recorder = Recorder(name, register, "operation {}".format)
        for index, group in enumerate(parts):
            recorder.position = index
            for part in group:
                _record(recorder, part)
    return recorder.circuit()


def convert_operator(name: str, value: Any) -> Any:
    """Return an observable or a projector: a `Labelled`, or an array if it names no wires."""
    if isinstance(value, qml.measurements.ExpectationMP) and value.obs is not None:
        value = value.obs
    if (sentence := getattr(value, "pauli_rep", None)) is not None:
        _refuse_traced(name, list(sentence.values()))
        terms = [(complex(coefficient), dict(word)) for word, coefficient in sentence.items()]
        return Labelled(wire_register(name, value.wires), terms)
    if isinstance(value, qml.SparseHamiltonian):
        register = wire_register(name, value.wires)
        return Labelled(register, value.sparse_matrix(wire_order=list(register.labels)).tocsr())
    converted = convert(name, value)
    if isinstance(converted, Circuit):
        return Labelled(converted.register, converted.matrix())
    return converted


def _tape_of(name: str, node: Any) -> Any:
    try:
        inspect.signature(node.func).bind()
    except TypeError as error:
        raise InputError(
            f"{name} has unbound parameters ({error}); give a QNode that takes no arguments"
        ) from None
    tape = qml.workflow.construct_tape(node, level="user")()
    pipeline = getattr(node, "compile_pipeline", None)
    if "transpile" in repr(node.transform_program if pipeline is None else pipeline):
        warnings.warn(
            f"{name} is transpiled, which may move its wires, and its state is that of the "
            "physical wires; for the original state give the QNode without the transform",
            stacklevel=2,
        )
    return tape


def wire_register(
    name: str, used: Iterable[Hashable], levels: int = 2, device_wires: Any = None
) -> Register:
    """As default.qubit: the device's wires, else sorted if 0, …, n − 1, else as they appear."""
    wires = list(dict.fromkeys(used))
    if device_wires is None:
        labels = tuple(range(len(wires)) if _is_numbered(wires) else wires)
    elif absent := [wire for wire in wires if wire not in device_wires]:
        raise InputError(
            f"{name} uses wires that its device lacks ({listed(absent)}); add them to the device"
        )
    else:
        labels = tuple(device_wires)
    return Register("pennylane", labels, (levels,) * len(labels))


def _is_numbered(wires: list[Hashable]) -> bool:
    distinct = set(wires)
    return distinct == set(range(len(distinct)))


def _as_simulated(operators: list[Any], *, outermost: bool = True) -> Iterator[Hashable]:
    """Wires in the order in which default.qubit meets them, once it has decomposed templates."""
    for index, operator in enumerate(operators):
        initial = outermost and not index and isinstance(operator, qml.operation.StatePrepBase)
        if initial or not operator.has_decomposition or stopping_condition(operator):
            yield from operator.wires
        else:
            yield from _as_simulated(operator.decomposition(), outermost=False)


def _on_qutrits(operator: Any) -> bool:
    """Whether an operator, or one that it is made of, is one of PennyLane's qutrit operators."""
    if any(".qutrit" in kind.__module__ for kind in type(operator).__mro__):
        return True
    inner = [operator.base] if hasattr(operator, "base") else getattr(operator, "operands", ())
    return any(map(_on_qutrits, inner))


def _refuse_traced(name: str, parameters: Any) -> None:
    if is_traced(parameters):
        raise InputTypeError(f"{name} has traced parameters; pass qml.matrix(operator) instead")


def _is_wide_control(operator: Any) -> bool:
    """Whether this is a small gate under many controls, which needs no work wires here."""
    return (
        isinstance(operator, qml.ops.Controlled)
        and operator.base.has_matrix
        and 2 ** len(operator.base.wires) <= WIDEST_GATE < 2 ** len(operator.wires)
        and list(operator.wires) == [*operator.control_wires, *operator.base.wires]
    )


def _is_measuring(operator: Any) -> bool:
    return type(operator).__name__.startswith(("MidMeasure", "Conditional"))


def _parts(name: str, operator: Any, levels: int) -> Iterator[Any]:
    """The operator, or its decomposition where it has no matrix or a large one."""
    _refuse_traced(name, operator.data)
    if isinstance(operator, qml.StatePrep) and is_sparse(operator.data[0]):  # has no decomposition
        operator = qml.StatePrep(operator.data[0].toarray().ravel(), operator.wires)
    if isinstance(operator, qml.GlobalPhase):  # which on many wires decomposes to nothing
        operator = qml.GlobalPhase(*operator.data)
    wide = levels ** len(operator.wires) > WIDEST_GATE
    whole = isinstance(operator, (qml.QubitUnitary, *_NO_EFFECT)) or _is_measuring(operator)
    whole = whole or _is_wide_control(operator) or (operator.has_matrix and not wide)
    if whole or not operator.has_decomposition:
        yield operator
    else:
        for part in operator.decomposition():
            yield from _parts(name, part, levels)


def _record(recorder: Recorder, operator: Any) -> None:
    if isinstance(operator, _NO_EFFECT):
        return
    if _is_measuring(operator):
        if not hasattr(operator, "postselect") or operator.postselect is not None:
            raise recorder.refusal("branches or postselects on a mid-circuit measurement")
        recorder.measure(operator.wires)
        if operator.reset:
            recorder.reset(operator.wires)
    elif _is_wide_control(operator):
        controls = zip(operator.control_wires, operator.control_values, strict=True)
        recorder.gate(operator.name, partial(_matrix, operator.base), operator.base.wires, controls)
    elif operator.has_matrix or operator.has_sparse_matrix:
        recorder.gate(operator.name, partial(_matrix, operator), operator.wires)
    else:
        raise recorder.refusal(f"has noise or another operation with no matrix ({operator.name})")


def _matrix(operator: Any) -> np.ndarray:
    with qml.QueuingManager.stop_recording():
        if not operator.has_matrix:
            return operator.sparse_matrix().toarray()
        operator = _with_products_multiplied(operator)
        return qml.math.to_numpy(qml.matrix(operator))  # which detaches a tensor of Torch's


def _with_products_multiplied(operator: Any) -> Any:
    """The same operator, with a matrix in place of each product in it.

    PennyLane's own matrix of a product permutes the wires when its factors fall into groups whose
    wires interleave, as in X(2) @ RY(1.0, 1) @ CRX(1.0, [0, 2]).
    """
    if isinstance(operator, qml.ops.Prod) and operator.wires and not _on_qutrits(operator):
        wires, factors = operator.wires, map(_with_products_multiplied, operator.operands)
        matrices = [qml.math.to_numpy(qml.matrix(factor, wire_order=wires)) for factor in factors]
        return qml.QubitUnitary(reduce(np.matmul, matrices), wires)
    if isinstance(operator, qml.ops.Sum):
        return qml.sum(*map(_with_products_multiplied, operator.operands))
    if not isinstance(operator, qml.ops.SymbolicOp):
        return operator
    base = _with_products_multiplied(operator.base)
    if base is operator.base:
        return operator
    rebuilt = copy(operator)
    rebuilt.hyperparameters["base"] = base
    return rebuilt
