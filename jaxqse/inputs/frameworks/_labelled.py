"""Operators on named qubits: which of the state's qubits they act on, and their matrices there."""

import re
import sys
import traceback
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._register import LOST_LABELS, Register, label_key, listed

# A sparse entry's value and two indices, and the copies made in permuting and checking them.
_BYTES_PER_ENTRY = 96

# A coefficient, and the letter X, Y or Z for each label that the term acts on.
PauliTerm = tuple[complex, Mapping[Hashable, str]]

_AS_ARRAY = "or give it as an array, in the order of the state's qubits"


class Labelled(NamedTuple):
    """An operator on the qubits of `register`: Pauli terms, a matrix, or Kraus operators."""

    register: Register
    content: list[PauliTerm] | Any


def pauli_string(name: str, text: str, d: int) -> Any:
    """The sparse matrix of text such as "ZI" or "-XX", whose letters read like a basis label."""
    parts = re.fullmatch(r"\s*([+-]?)([IXYZ]+)\s*", text)
    if parts is None:
        raise InputTypeError(
            f"{name} {text[:40]!r} is not a Pauli string such as 'ZI', with one of I, X, Y and Z "
            "for each qubit; give one, or a matrix"
        )
    sign, letters = parts.groups()
    if 2 ** len(letters) != d:
        need = f"{d.bit_length() - 1} are needed" if d.bit_count() == 1 else "it is not of qubits"
        raise InputError(
            f"{name} {text[:40]!r} acts on {len(letters)} qubits, but the state has d = {d}, so "
            f"{need}; write I for a qubit that it leaves alone, or give a matrix"
        )
    word: dict[Hashable, str] = {axis: x for axis, x in enumerate(letters) if x != "I"}
    return pauli_matrix(name, [(-1 if sign == "-" else 1, word)], range(len(letters)))


def pauli_matrix(name: str, terms: Iterable[PauliTerm], labels: Sequence[Hashable]) -> Any:
    """The sparse matrix of a sum of Pauli terms, with `labels[0]` the most significant bit.

    As Y = iXZ, a term sends |j> to i^(its Ys) (−1)^(j's bits under its Ys and Zs) |j ⊕ flips>,
    where `flips` marks its Xs and Ys. Terms with the same flips share their entries.
    """
    from scipy import sparse

    d, bit = 2 ** len(labels), {label: 1 << k for k, label in enumerate(reversed(labels))}
    by_flips: dict[int, list[tuple[complex, int]]] = defaultdict(list, {0: []})
    for coefficient, word in terms:
        flips = sum(bit[label] for label, letter in word.items() if letter in "XY")
        signs = sum(bit[label] for label, letter in word.items() if letter in "YZ")
        by_flips[flips].append((coefficient * 1j ** ((flips & signs).bit_count() % 4), signs))
    _require_entries(name, len(by_flips) * d)
    columns, values = np.arange(d), np.zeros((len(by_flips), d), complex)
    for row, group in zip(values, by_flips.values(), strict=True):
        for factor, signs in group:
            if not np.isfinite(factor):
                raise InputError(f"{name} is not finite: a coefficient is NaN or infinite")
            row += np.where(np.bitwise_count(columns & signs) & 1, -factor, factor)
    rows = np.array(list(by_flips))[:, None] ^ columns
    entries = values.ravel(), (rows.ravel(), np.tile(columns, len(by_flips)))
    matrix = sparse.csr_array(entries, shape=(d, d))
    matrix.eliminate_zeros()
    return matrix


def matrix_on(name: str, operator: Labelled, register: Register | None, d: int) -> Any:
    """The operator's matrix on the state's register, with each qubit found by its label.

    It is the identity on the other qubits. A state given as a bare array has no register.
    """
    own, content = operator
    axis_of = _match(name, own, register, d)
    if register is None or axis_of is None:
        return pauli_matrix(name, content, own.labels) if isinstance(content, list) else content
    # An idle qubit is in |0>, so only the operator's <0|·|0> part on it counts.
    if isinstance(content, list):
        terms = [
            (coefficient, {label: x for label, x in word.items() if label in axis_of})
            for coefficient, word in content
            if all(x == "Z" or label in axis_of for label, x in word.items())
        ]
        labels = [label for label in axis_of if any(label in word for _, word in terms)]
        matrix, shape = pauli_matrix(name, terms, labels), [2] * len(labels)
    else:
        digits = tuple(slice(None) if label in axis_of else 0 for label in own.labels)
        kept = np.arange(prod(own.shape)).reshape(own.shape)[digits]
        labels, shape = list(axis_of), list(kept.shape)
        matrix = content if kept.shape == own.shape else content[kept.ravel()][:, kept.ravel()]
    return _embed(name, matrix, [axis_of[label] for label in labels], shape, register)


def _embed(name: str, matrix: Any, axes: list[int], shape: list[int], register: Register) -> Any:
    """`matrix` on these axes and the identity on the others, as a sparse matrix."""
    from scipy import sparse

    if axes == list(range(len(axes))) and tuple(shape) == register.shape:
        return matrix
    small, index = sparse.coo_array(matrix), _basis_indices(name, axes, shape, register)
    _require_entries(name, small.nnz * index.shape[1])
    places = index[small.row].ravel(), index[small.col].ravel()
    entries = np.repeat(small.data, index.shape[1]), places
    return sparse.csr_array(entries, shape=(index.size, index.size))


def kraus_on(name: str, channel: Labelled, register: Register | None, d: int) -> Labelled:
    """A channel's (k, ·, ·) Kraus operators on the state's register, found as in `matrix_on`.

    They may be traced. Where labels decide nothing, the channel comes back as it is.
    """
    own = channel.register
    K: Any = channel.content
    axis_of = _match(name, own, register, d)
    if register is None or axis_of is None:
        return channel
    if idle := [label for label in own.labels if label not in axis_of]:
        raise InputError(
            f"{name} acts on {listed(idle)}, which no gate acts on and which the circuit was too "
            f"wide to keep; give a channel on {register.names()}"
        )
    require_memory(48 * len(K) * d**2, f"{name} on every qubit", "use fewer qubits")
    index = _basis_indices(name, list(axis_of.values()), own.shape, register)
    inside, outside = np.divmod(np.argsort(index.ravel()), index.shape[1])
    whole = K[:, inside][:, :, inside] * (outside[:, None] == outside)
    return Labelled(replace(register, idle=frozenset(), labelling="loose"), whole)


def _require_entries(name: str, count: int) -> None:
    require_memory(_BYTES_PER_ENTRY * count, f"the sparse matrix of {name}", "use fewer terms")


def _match(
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
                stacklevel=_callers_level(),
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
                stacklevel=_callers_level(),
            )
        return None
    if several and (own.framework == "qiskit") != (register.framework == "qiskit"):
        warnings.warn(
            f"{name} and the state come from frameworks that order qubits oppositely; qubit k "
            "of one is taken to be qubit k of the other",
            stacklevel=_callers_level(),
        )
    axes = {label: register.axis(label) for label in own.labels}
    return {label: axis for label, axis in axes.items() if axis is not None}


def _basis_indices(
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


def _callers_level() -> int:
    """The `stacklevel` at which a warning names the user's line, however deep we are."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1))
    )
    return next((k for k, name in enumerate(modules, 1) if not name.startswith("jaxqse.")), 1)
