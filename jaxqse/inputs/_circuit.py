"""A circuit from any framework, as a list of small gates, and its action on a state."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._defects import DOUBLE_TOLERANCE, check_unitary
from jaxqse.inputs._register import Register, listed
from jaxqse.inputs.frameworks._foreign import refusing

# A gate on more levels than this is replaced by its decomposition, where it has one.
WIDEST_GATE = 2**8
# The array, its transposed copy, the product, and the caller's result.
BYTES_PER_AMPLITUDE = 4 * 16
_FUSED_LEVELS = 2**5  # a matrix of this size costs little more than the pass over the state
_FUSE_FROM = 2**13  # amplitudes; with fewer, a pass is cheaper than multiplying gates together

# A gate that is applied with no matrix built: what it does to the columns of a (levels, k) array.
MatrixFree = Callable[[np.ndarray], np.ndarray]


class Gate(NamedTuple):
    """One gate, whose most significant digit is on `axes[0]`.

    `matrix` is called when the gate is applied. It gives a `MatrixFree` unless the gate is `dense`.
    The first axes are controls, one for each of `control_levels`: the matrix acts on the others,
    where every control is at its level. `where` names the circuit and the gate's place in it.
    `angles` are the parameters that the source gives it, for whoever writes it out again. A global
    phase and a delay are gates on no axis.
    """

    label: str
    matrix: Callable[[], Any]
    axes: tuple[int, ...]
    control_levels: tuple[int, ...]
    dense: bool
    where: Callable[[], str]
    angles: tuple[Any, ...] = ()


class Reset(NamedTuple):
    """A reset of one axis after a gate. `refusal` takes the cause, and adds the reset's place."""

    axes: tuple[int, ...]
    refusal: Callable[[str], InputError]


@dataclass(frozen=True)
class Circuit:
    """Gates and resets on a register whose axis 0 is the most significant digit of a basis index.

    `cleared` holds the axes that are reset before their first gate. Such a reset only says where
    the circuit starts, so it is no step.
    """

    name: str
    register: Register
    steps: list[Gate | Reset]
    cleared: frozenset[int] = frozenset()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.register.shape

    @property
    def d(self) -> int:
        return prod(self.shape)

    @property
    def has_delay(self) -> bool:
        return any(isinstance(step, Gate) and step.label == "delay" for step in self.steps)

    def state(self, column: int = 0) -> np.ndarray:
        """The state prepared from basis state `column`, in O(d) memory."""
        self._warn_of_cleared(column)
        state = np.zeros(self.d, complex)
        state[column] = 1
        gates: list[Gate] = []
        for step in self.steps:
            if isinstance(step, Reset):
                state = self._reset(step, self._run(gates, state, check=True), column)
                gates = []
            else:
                gates.append(step)
        return self._run(gates, state, check=True)

    def matrix(self) -> np.ndarray:
        """The whole d × d matrix. It need not be unitary: a sum of PennyLane's operators is not."""
        gates = []
        for step in self.steps:
            if isinstance(step, Reset):
                raise step.refusal("so it has no matrix, and one is needed here; remove the reset")
            gates.append(step)
        require_memory(
            BYTES_PER_AMPLITUDE * self.d**2,
            f"the {self.d} × {self.d} matrix of {self.name}",
            "estimate its state, which needs no matrix",
        )
        return self._run(gates, np.eye(self.d, dtype=complex), check=False)

    def _warn_of_cleared(self, column: int) -> None:
        digits = np.unravel_index(column, self.shape)
        if raised := [self.register.name(axis) for axis in sorted(self.cleared) if digits[axis]]:
            warnings.warn(
                f"{self.name} starts by resetting {listed(raised)}; that is left out, so that the "
                f"gates act on basis state {column}",
                stacklevel=4,
            )

    def _reset(self, reset: Reset, state: np.ndarray, column: int) -> np.ndarray:
        """Check that the qubit is in |0>, and clear what rounding left on its other levels."""
        (axis,) = reset.axes
        tensor = state.reshape(self._levels(range(axis)), self.shape[axis], -1)
        outside = float(np.linalg.norm(tensor[:, 1:]))
        if outside > DOUBLE_TOLERANCE:
            start = f" when the circuit starts from basis state {column}" if column else ""
            raise reset.refusal(
                f"which is outside |0> with probability {outside**2:.3g}{start}, so it is not "
                "unitary; return the qubit to |0> with gates, or use a fresh one"
            )
        tensor[:, 1:] = 0
        return tensor.reshape(-1) / np.sqrt(1 - outside**2)

    def _run(self, steps: list[Gate], start: np.ndarray, *, check: bool) -> np.ndarray:
        tensor = start.reshape(*self.shape, -1)
        gates = ((self._build(gate, check), gate.axes) for gate in steps)
        for matrix, axes in self._fuse(gates) if start.size > _FUSE_FROM else gates:
            tensor = _apply(matrix, axes, tensor)
        return tensor.reshape(start.shape)

    def _build(self, gate: Gate, check: bool) -> np.ndarray | MatrixFree:
        count = len(gate.control_levels)
        try:
            matrix = _evaluate(gate, self._levels(gate.axes[count:]), check)
        except InputError as error:
            raise type(error)(f"{gate.where()}: {error}") from error.__cause__
        if count:
            sizes = [self.shape[axis] for axis in gate.axes[:count]]
            matrix = _controlled(matrix, int(np.ravel_multi_index(gate.control_levels, sizes)))
        levels = self._levels(gate.axes)
        if callable(matrix) and levels <= _FUSED_LEVELS:  # so that it can be fused
            return matrix(np.eye(levels, dtype=complex))
        return matrix

    def _levels(self, axes: Iterable[int]) -> int:
        return prod(self.shape[axis] for axis in axes)

    def _fuse(
        self, gates: Iterable[tuple[Any, tuple[int, ...]]]
    ) -> Iterator[tuple[Any, tuple[int, ...]]]:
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


def _evaluate(gate: Gate, levels: int, unitary: bool) -> Any:
    """A gate's action, or its finite (levels, levels) matrix, without its controls."""
    name = f"gate {gate.label}"
    if levels > WIDEST_GATE and gate.dense:
        require_memory(BYTES_PER_AMPLITUDE * levels**2, name, "decompose it into smaller gates")
    with refusing(f"{name} cannot be evaluated"), np.errstate(invalid="ignore"):
        if not gate.dense:
            return gate.matrix()
        matrix = np.asarray(gate.matrix(), complex)
    if matrix.ndim > 2:
        raise InputError(f"{name} has a batch of parameters; give one value for each")
    if matrix.shape != (levels, levels):
        raise InputError(
            f"{name} has a matrix of shape {matrix.shape}, but acts on {levels} levels; use gates "
            "for qubits on qubits, and for qutrits on qutrits"
        )
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} is not finite: a parameter is NaN or infinite")
    if unitary:
        check_unitary(name, matrix)
    return matrix


def _controlled(matrix: np.ndarray, setting: int) -> MatrixFree:
    """`matrix` on the last digits of an index, where the first digits spell `setting`."""
    block = slice(setting * len(matrix), (setting + 1) * len(matrix))

    def apply(columns: np.ndarray) -> np.ndarray:
        image = columns.copy()
        image[block] = matrix @ columns[block]
        return image

    return apply


def _apply(
    matrix: np.ndarray | MatrixFree, axes: tuple[int, ...], tensor: np.ndarray
) -> np.ndarray:
    front = np.moveaxis(tensor, axes, range(len(axes)))
    columns = front.reshape(prod(front.shape[: len(axes)]), -1)
    product = matrix(columns) if callable(matrix) else matrix @ columns
    return np.moveaxis(product.reshape(front.shape), range(len(axes)), axes)
