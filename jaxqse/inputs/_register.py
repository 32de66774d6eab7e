"""The labels of a circuit's qubits, and their order in a basis index."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Literal

_ORDERS = {
    "qiskit": "Qiskit's: qubit 0 is the rightmost bit",
    "cirq": "Cirq's: the first qubit in sorted order is the leftmost bit",
    "pennylane": "PennyLane's: the first wire is the leftmost bit",
}


@dataclass(frozen=True)
class Register:
    """Qubits or qudits, from the most significant digit of a basis index to the least.

    `shape` holds each one's number of levels. `idle` holds the labels that were left out of a
    register too wide to simulate; those qubits stay in |0>. A register is hashable, so a result
    can carry it through `jax.jit`.
    """

    framework: Literal["qiskit", "cirq", "pennylane"]
    labels: tuple[Hashable, ...]
    shape: tuple[int, ...]
    idle: frozenset[Hashable] = frozenset()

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

    def keep(self, axes: Sequence[int]) -> "Register":
        """The register of these axes, with the others idle."""
        labels = tuple(self.labels[axis] for axis in axes)
        shape = tuple(self.shape[axis] for axis in axes)
        idle = self.idle.union(self.labels).difference(labels)
        return replace(self, labels=labels, shape=shape, idle=idle)


def qiskit_register(count: int) -> Register:
    """`count` qubits in Qiskit's order, where qubit k is on axis count − 1 − k."""
    return Register("qiskit", tuple(reversed(range(count))), (2,) * count)


def shared_register(registers: Sequence[Register]) -> Register:
    """The register of a batch of circuits. Where their labels differ, no label can be matched."""
    first = registers[0]
    if all(register == first for register in registers):
        return first
    return Register(first.framework, ("not the same in each circuit",), (prod(first.shape),))


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (", …" if len(words) > most else "")
