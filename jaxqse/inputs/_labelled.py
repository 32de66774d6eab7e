"""Operators on named qubits, and their matrices on a circuit's register."""

import re
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._register import Register, listed

# A sparse entry's value and two indices, and the copies made in permuting and checking them.
_BYTES_PER_ENTRY = 96
_AS_MATRIX = "or give its matrix, in the order of the state's qubits"

# A coefficient, and the letter X, Y or Z for each label that the term acts on.
PauliTerm = tuple[complex, Mapping[Hashable, str]]


class Labelled(NamedTuple):
    """An operator on the qubits of `register`: a list of Pauli terms, or a matrix."""

    register: Register
    content: list[PauliTerm] | Any


def pauli_string(name: str, text: str, d: int) -> Any:
    """The sparse matrix of text such as "ZI" or "-XX", whose letters read like a basis label."""
    match = re.fullmatch(r"\s*([+-]?)([IXYZ]+)\s*", text)
    if match is None:
        raise InputTypeError(
            f"{name} {text[:40]!r} is not a Pauli string such as 'ZI', with one of I, X, Y and Z "
            "for each qubit; give one, or a matrix"
        )
    sign, letters = match.groups()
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
    """The operator's matrix on a circuit's register, with each qubit found by its label.

    It is the identity on the other qubits. A state given as an array has no register.
    """
    own, content = operator
    if register is None:
        _check_own_order(name, own, d)
        return pauli_matrix(name, content, own.labels) if isinstance(content, list) else content
    axis_of = _match(name, own, register)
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
        matrix = content[kept.ravel()][:, kept.ravel()]
    axes = [axis_of[label] for label in labels]
    for axis, levels in zip(axes, shape, strict=True):
        if levels != register.shape[axis]:
            raise InputError(
                f"{name} takes {register.name(axis)} to have {levels} levels, but it has "
                f"{register.shape[axis]} in the circuit; give an operator of that dimension"
            )
    return _embed(name, matrix, axes, register.shape)


def _check_own_order(name: str, own: Register, d: int) -> None:
    """Refuse an operator whose labels do not say, by themselves, where each qubit is."""
    if prod(own.shape) != d:
        raise InputError(
            f"{name} acts on {len(own.labels)} qubits ({listed(own.labels)}), but the state has "
            f"d = {d} and, as an array, no labels; estimate from the circuit, give a Pauli "
            f"string such as 'ZI', {_AS_MATRIX}"
        )
    numbered = own.labels == tuple(range(len(own.labels)))
    if own.framework == "pennylane" and len(own.labels) > 1 and not numbered:
        raise InputError(
            f"{name} acts on the wires {listed(own.labels)}, whose order in an array is not known; "
            "estimate from the circuit, or give qml.matrix(operator, wire_order=...)"
        )


def _match(name: str, own: Register, register: Register) -> dict[Hashable, int]:
    """The circuit's axis for each of the operator's labels that is not idle."""
    axes = {_key(label): axis for axis, label in enumerate(register.labels)}
    idle = set(map(_key, register.idle))
    width = len(axes) + len(idle)
    # Qiskit's operators number their qubits by position, so a short one names none for sure.
    if own.framework == "qiskit" and len(own.labels) != width and set(own.labels) != axes.keys():
        raise InputError(
            f"{name} acts on {len(own.labels)} qubits, but the circuit has {width}; give one on "
            f"all of them (apply_layout widens it), {_AS_MATRIX}"
        )
    if unknown := [x for x in own.labels if _key(x) not in axes and _key(x) not in idle]:
        raise InputError(
            f"{name} acts on {listed(map(repr, unknown))}, but the circuit's labels are "
            f"{listed(map(repr, register.labels))}; use those, {_AS_MATRIX}"
        )
    if len(own.labels) > 1 and (own.framework == "qiskit") != (register.framework == "qiskit"):
        warnings.warn(
            f"{name} and the circuit come from frameworks that order qubits oppositely; qubit k "
            "of one is taken to be qubit k of the other",
            stacklevel=6,
        )
    return {label: axes[_key(label)] for label in own.labels if _key(label) in axes}


def _key(label: Any) -> Hashable:
    """Cirq's LineQubit(k), PennyLane's wire k and Qiskit's qubit k are the same qubit."""
    on_a_line = type(label).__name__ in ("LineQubit", "LineQid") and label.dimension == 2
    return label.x if on_a_line else label


def _embed(name: str, matrix: Any, axes: list[int], shape: tuple[int, ...]) -> Any:
    """`matrix` on these axes and the identity on the others, as a sparse matrix."""
    from scipy import sparse

    if axes == list(range(len(shape))):
        return matrix
    small, d = sparse.coo_array(matrix), prod(shape)
    # index[i, r] is the basis state with digits i on the axes, and r on the rest.
    index = np.moveaxis(np.arange(d).reshape(shape), axes, range(len(axes)))
    index = index.reshape(small.shape[0], -1)
    _require_entries(name, small.nnz * index.shape[1])
    places = index[small.row].ravel(), index[small.col].ravel()
    return sparse.csr_array((np.repeat(small.data, index.shape[1]), places), shape=(d, d))


def _require_entries(name: str, count: int) -> None:
    require_memory(_BYTES_PER_ENTRY * count, f"the sparse matrix of {name}", "use fewer terms")
