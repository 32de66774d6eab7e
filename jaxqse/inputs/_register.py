"""Which qubit is which: their labels, their order in a basis index, and a state that keeps them."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Literal

import numpy as np

_ORDERS = {
    "qiskit": "Qiskit's: qubit 0 is the rightmost bit",
    "cirq": "Cirq's: the first qubit in sorted order is the leftmost bit",
    "pennylane": "PennyLane's: the first wire is the leftmost bit",
}
LOST_LABELS = (
    "the state's array came from a circuit, whose qubit 0 is the rightmost bit, but it has been "
    "changed since and has lost its labels"
)

# An infidelity that rounding to single precision stays well below.
_SAME_STATE = 1e-12


@dataclass(frozen=True)
class Register:
    """Qubits or qudits, from the most significant digit of a basis index to the least.

    `shape` holds each one's number of levels. `idle` holds the labels that were left out of a
    register too wide to simulate; those qubits stay in |0>. A register is hashable, so a result
    can carry it through `jax.jit`.

    `labelling` says how far the labels bind:

    - "firm", of a circuit or an operator written on named qubits: a mismatch is refused.
    - "loose", of a channel or of an array that knows its qubits, such as a `Statevector`: where
      the labels do not match, qubits may be paired by position instead.
    - "lost", of an array made from a circuit's state: they only tell that a warning is due.
    """

    framework: Literal["qiskit", "cirq", "pennylane"]
    labels: tuple[Hashable, ...]
    shape: tuple[int, ...]
    idle: frozenset[Hashable] = frozenset()
    labelling: Literal["firm", "loose", "lost"] = "firm"

    @property
    def order(self) -> str:
        """Which bit of a basis label is which qubit, in words."""
        if not self.idle:
            return _ORDERS[self.framework]
        return f"only those in use, from the left: {self.names()}"

    def name(self, axis: int) -> str:
        """What a message calls the qubit on this axis."""
        return f"{'wire' if self.framework == 'pennylane' else 'qubit'} {self.labels[axis]}"

    def names(self) -> str:
        return ", ".join(map(self.name, range(len(self.labels))))

    def all_keys(self) -> set[Hashable]:
        """The `label_key` of every qubit, idle or not."""
        return set(map(label_key, self.idle.union(self.labels)))

    def axis(self, label: Any) -> int | None:
        """The axis of the qubit with this label, or None if it is idle or unknown."""
        keys, wanted = list(map(label_key, self.labels)), label_key(label)
        return keys.index(wanted) if wanted in keys else None

    def loosened(self) -> "Register":
        return replace(self, labelling="loose")

    def keep(self, axes: Sequence[int]) -> "Register":
        """The register of these axes, with the others idle."""
        labels = tuple(self.labels[axis] for axis in axes)
        shape = tuple(self.shape[axis] for axis in axes)
        idle = self.idle.union(self.labels).difference(labels)
        return replace(self, labels=labels, shape=shape, idle=idle)


def qiskit_register(count: int) -> Register:
    """`count` qubits in Qiskit's order, where qubit k is on axis count − 1 − k."""
    return Register("qiskit", tuple(reversed(range(count))), (2,) * count)


def qiskit_array_register(dims: Sequence[int]) -> Register | None:
    """The register of a Qiskit state, matrix or channel with these `dims`, qubit 0's first.

    One with a single part has nothing to put in order, and counts as a bare array.
    """
    register = replace(qiskit_register(len(dims)), shape=tuple(dims[::-1]), labelling="loose")
    return register if len(dims) > 1 else None


def shared_register(registers: Sequence[Register]) -> Register:
    """The register of a batch of sources. Where their labels differ, no label can be matched."""
    first = registers[0]
    if len({(tuple(map(label_key, x.labels)), x.shape, x.idle) for x in registers}) == 1:
        return first
    return Register(first.framework, ("not the same in each circuit",), (prod(first.shape),))


def label_key(label: Any) -> Hashable:
    """Cirq's LineQubit(k), PennyLane's wire k and Qiskit's qubit k are the same qubit."""
    on_a_line = type(label).__name__ in ("LineQubit", "LineQid") and label.dimension == 2
    return label.x if on_a_line else label


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (", …" if len(words) > most else "")


def qubit_count(d: int) -> int | None:
    """log₂ d, or None where d is not a power of two."""
    return d.bit_length() - 1 if d & (d - 1) == 0 else None


def basis_label(index: int, d: int) -> str:
    """The index in binary, most significant bit first, if d is a power of two; else in decimal."""
    qubits = qubit_count(d)
    return str(index) if qubits is None else format(index, f"0{qubits}b")


class CircuitState(np.ndarray):
    """What `load` and `logical_state` return for a circuit. It behaves as a plain array.

    NumPy hands the labels on to any array made from this one, even one whose qubits the user has
    reordered. So the first amplitudes go along too, and the labels count only while they agree.
    """

    _origin: tuple[Register, np.ndarray] | None

    def __array_finalize__(self, parent: Any) -> None:
        self._origin = getattr(parent, "_origin", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if array.ndim == 0:  # a sum is a number, where a subclass would get an array with no axes
            return array[()]
        return super().__array_wrap__(array, context, return_scalar)

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_origin, (np.asarray(self), self._origin)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def circuit_state(state: np.ndarray, register: Register) -> np.ndarray:
    """A unit vector that carries the labels of its qubits."""
    return _with_origin(state, (register.loosened(), state.copy()))


def carried_register(array: CircuitState) -> Register | None:
    """The labels of an array's qubits, marked as lost if it no longer holds the circuit's state."""
    if array._origin is None:
        return None
    register, original = array._origin
    if np.squeeze(array).shape != original.shape or array.dtype.kind not in "biufc":
        return None
    vector = np.asarray(array, complex).ravel()
    with np.errstate(all="ignore"):
        error = vector - np.vdot(original, vector) * original
        same = np.vdot(error, error).real <= _SAME_STATE * np.vdot(vector, vector).real
    return register if same else replace(register, labelling="lost")


def _with_origin(array: np.ndarray, origin: tuple[Register, np.ndarray] | None) -> CircuitState:
    carrier = array.view(CircuitState)
    carrier._origin = origin
    return carrier
