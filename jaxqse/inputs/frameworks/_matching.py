"""Which of the state's qubits an observable, a projector or a channel acts on."""

import warnings
from collections.abc import Hashable, Sequence
from math import prod

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.inputs._register import LOST_LABELS, Register, label_key, listed

_AS_ARRAY = "or give it as an array, in the order of the state's qubits"
_CALLER = 6  # the frames from a warning in `match` up to the user's call


def match(
    name: str, own: Register, register: Register | None, d: int
) -> dict[Hashable, int] | None:
    """The state's axis for each of an operator's labels, except those of idle qubits.

    `own` is the operator's register, and `register` the state's, which a bare array lacks. None
    means that labels decide nothing, and the operator acts on the whole state in its own order.
    """
    several = len(own.labels) > 1
    if register is None or register.labelling == "lost":
        _check_own_order(name, own, d)
        if register is not None and several and own.framework != register.framework:
            warnings.warn(
                f"{LOST_LABELS}, so the first qubit of {name} is taken to be the leftmost bit",
                stacklevel=_CALLER,
            )
        return None
    if fault := _mismatch(name, own, register):
        if prod(own.shape) != d or not _may_ignore_labels(own, register):
            raise InputError(f"{fault}, {_AS_ARRAY}")
        _check_own_order(name, own, d)
        if several:
            warnings.warn(
                f"{name} and the state have different labels, so they are paired by position: "
                f"{own.names()} with {register.names()}",
                stacklevel=_CALLER,
            )
        return None
    if several and (own.framework == "qiskit") != (register.framework == "qiskit"):
        warnings.warn(
            f"{name} and the state come from frameworks that order qubits oppositely; qubit k "
            "of one is taken to be qubit k of the other",
            stacklevel=_CALLER,
        )
    axes = {label: register.axis(label) for label in own.labels}
    return {label: axis for label, axis in axes.items() if axis is not None}


def basis_indices(
    name: str, axes: Sequence[int], shape: Sequence[int], register: Register
) -> np.ndarray:
    """Entry [i, r] is the basis state that has the digits of i on `axes`, and of r on the rest.

    `shape` holds the levels that the operator takes each of those axes to have.
    """
    for axis, levels in zip(axes, shape, strict=True):
        if levels != register.shape[axis]:
            raise InputError(
                f"{name} takes {register.name(axis)} to have {levels} levels, but it has "
                f"{register.shape[axis]} in the circuit; give an operator of that dimension"
            )
    indices = np.arange(prod(register.shape)).reshape(register.shape)
    return np.moveaxis(indices, axes, range(len(axes))).reshape(prod(shape), -1)


def _mismatch(name: str, own: Register, register: Register) -> str | None:
    """Why the operator's labels do not pick out qubits of the register, if they do not."""
    known = register.all_keys()
    # Qiskit's operators number their qubits by position, so a short one names none for sure.
    short_or_long = own.framework == "qiskit" and len(own.labels) != len(known)
    if short_or_long and own.all_keys() != set(map(label_key, register.labels)):
        return (
            f"{name} acts on {len(own.labels)} qubits, but the circuit has {len(known)}; give one "
            "on all of them (apply_layout or tensor widens it)"
        )
    if unknown := [label for label in own.labels if label_key(label) not in known]:
        return (
            f"{name} acts on {listed(map(repr, unknown))}, but the circuit's labels are "
            f"{listed(map(repr, register.labels))}; use those"
        )
    return None


def _may_ignore_labels(own: Register, register: Register) -> bool:
    """Whether labels that do not match can be incidental, and not the user's slip."""
    unrelated = own.framework == "qiskit" or own.all_keys().isdisjoint(register.all_keys())
    return register.labelling == "loose" or (own.labelling == "loose" and unrelated)


def _check_own_order(name: str, own: Register, d: int) -> None:
    """Refuse an operator whose labels do not say, by themselves, where each qubit is."""
    if prod(own.shape) != d:
        raise InputError(
            f"{name} acts on {len(own.labels)} qubits ({listed(own.labels)}), but the state has "
            f"d = {d} and, as an array, no labels; give the circuit as the source, write {name} "
            f"on every qubit, {_AS_ARRAY}"
        )
    numbered = own.labels == tuple(range(len(own.labels)))
    firm_wires = own.framework == "pennylane" and own.labelling == "firm"
    if firm_wires and len(own.labels) > 1 and not numbered:
        raise InputError(
            f"{name} acts on the wires {listed(own.labels)}, whose order in an array is not known; "
            "estimate from the circuit, or give qml.matrix(operator, wire_order=...)"
        )
