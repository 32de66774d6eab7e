"""A circuit from any framework, as a list of small gates, and its action on a state."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core._memory import require_memory
from jaxqse.inputs._defects import check_unitary

# A gate on more levels than this is replaced by its decomposition, where it has one.
WIDEST_GATE = 2**8
# The array, its transposed copy, the product, and the caller's result.
_COPIES = 4
_FUSED_LEVELS = 2**5


class Gate(NamedTuple):
    """One gate. Its matrix is built when it is applied; `axes[0]` is its most significant digit."""

    label: str
    matrix: Callable[[], Any]
    axes: tuple[int, ...]


class NotUnitaryError(ValueError):
    """A circuit holds an instruction that is not a definite gate."""


@dataclass(frozen=True)
class Circuit:
    """Gates on a register whose axis 0 is the most significant digit of a basis index."""

    name: str
    shape: tuple[int, ...]
    gates: list[Gate]
    qubit_order: str

    @property
    def d(self) -> int:
        return prod(self.shape)

    def state(self, column: int = 0) -> np.ndarray:
        """The state prepared from basis state `column`, in O(d) memory."""
        start = np.zeros(self.d, complex)
        start[column] = 1
        return self._run(start, check=True)

    def matrix(self) -> np.ndarray:
        """The whole d × d matrix. It need not be unitary: PennyLane's observables come this way."""
        require_memory(
            16 * _COPIES * self.d**2,
            f"the {self.d} × {self.d} matrix of {self.name}",
            "estimate its state, which needs no matrix",
        )
        return self._run(np.eye(self.d, dtype=complex), check=False)

    def _run(self, start: np.ndarray, *, check: bool) -> np.ndarray:
        tensor = start.reshape(*self.shape, -1)
        gates = ((self._build(gate, check), gate.axes) for gate in self.gates)
        for matrix, axes in self._fuse(gates) if start.size > 2**13 else gates:
            tensor = _apply(matrix, axes, tensor)
        return tensor.reshape(start.shape)

    def _build(self, gate: Gate, check: bool) -> np.ndarray:
        name = f"gate {gate.label} in {self.name}"
        levels = self._levels(gate.axes)
        if levels > WIDEST_GATE:
            require_memory(16 * _COPIES * levels**2, name, "decompose it into smaller gates")
        with np.errstate(invalid="ignore"):
            matrix = np.asarray(gate.matrix(), complex)
        if matrix.shape != (levels, levels):
            raise ValueError(f"{name} has a batch of parameters; give one value for each")
        if not np.isfinite(matrix).all():
            raise ValueError(f"{name} is not finite: a parameter is NaN or infinite")
        if check:
            check_unitary(name, matrix)
        return matrix

    def _levels(self, axes: Iterable[int]) -> int:
        return prod(self.shape[axis] for axis in axes)

    def _fuse(
        self, gates: Iterable[tuple[np.ndarray, tuple[int, ...]]]
    ) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
        """Multiply runs of gates on a few qubits together, as each pass over a state is slow."""
        block, held = np.ones((1, 1), complex), tuple[int, ...]()
        for matrix, axes in gates:
            added = tuple(axis for axis in axes if axis not in held)
            if self._levels(held + added) > _FUSED_LEVELS:
                yield block, held
                block, held = matrix, axes
                continue
            held += added
            block = np.kron(block, np.eye(self._levels(added))) if added else block
            tensor = block.reshape(*(self.shape[axis] for axis in held), -1)
            block = _apply(matrix, tuple(map(held.index, axes)), tensor).reshape(block.shape)
        yield block, held


def _apply(matrix: np.ndarray, axes: tuple[int, ...], tensor: np.ndarray) -> np.ndarray:
    front = np.moveaxis(tensor, axes, range(len(axes)))
    product = (matrix @ front.reshape(len(matrix), -1)).reshape(front.shape)
    return np.moveaxis(product, range(len(axes)), axes)


def check_width(name: str, qubits: int, d: int | None = None) -> None:
    """Refuse a register that is empty, or whose state would not fit in memory."""
    if qubits < 1:
        raise ValueError(f"{name} has no qubits; give a circuit on at least one")
    levels = 2 ** min(qubits, 1100) if d is None else d
    what = f"{name} has {qubits} qubits, and simulating its state"
    require_memory(16 * _COPIES * levels, what, "use fewer qubits")


class Recorder:
    """Collects gates in order. Final measurements, and resets before any gate, are dropped."""

    def __init__(self, name: str, labels: list[str]) -> None:
        self.name, self.labels = name, labels
        self.gates: list[Gate] = []
        self._used: set[int] = set()
        self._measured: set[int] = set()

    def gate(self, label: str, matrix: Callable[[], Any], axes: Iterable[int]) -> None:
        gate = Gate(label, matrix, tuple(axes))
        for axis in self._measured.intersection(gate.axes):
            raise self.refusal(
                f"has a mid-circuit measurement ({label} acts on {self.labels[axis]} after it is "
                "measured)"
            )
        self._used.update(gate.axes)
        self.gates.append(gate)

    def measure(self, axes: Iterable[int]) -> None:
        self._measured.update(axes)

    def reset(self, axes: Iterable[int]) -> None:
        for axis in (self._used | self._measured).intersection(axes):
            after = ", after a measurement" if axis in self._measured else ""
            raise self.refusal(f"has a mid-circuit reset (of {self.labels[axis]}{after})")

    def refusal(self, cause: str) -> NotUnitaryError:
        return NotUnitaryError(
            f"{self.name} {cause}, so it is not unitary; keep only gates and final measurements"
        )

    def unbound(self, names: Iterable[object], remedy: str) -> NotUnitaryError:
        listed = sorted(map(str, names))
        shown = ", ".join(listed[:5]) + (", …" if len(listed) > 5 else "")
        return NotUnitaryError(f"{self.name} has unbound parameters ({shown}); {remedy}")
