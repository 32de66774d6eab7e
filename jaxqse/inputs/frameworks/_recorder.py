"""Collecting any framework's instructions into a `Circuit`, and refusing what has no pure state."""

import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from functools import partial
from itertools import islice
from math import prod
from typing import Any

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse._core._memory import DEFAULT_MEMORY_GB, MEMORY_VARIABLE, memory_limit, require_memory
from jaxqse.inputs._circuit import BYTES_PER_AMPLITUDE, Circuit, Gate, MatrixFree, Reset
from jaxqse.inputs._defects import DOUBLE_TOLERANCE
from jaxqse.inputs._register import Register, listed


class Recorder:
    """Collects the instructions on a register in order. Final measurements are dropped.

    A reader names qubits by the register's labels, and keeps `position` at the line or instruction
    that it is recording. `place` puts a position into words, such as "line 9", and is called only
    for a refusal.
    """

    def __init__(self, name: str, register: Register, place: Callable[[int], str]) -> None:
        self.name, self.register, self.place = name, register, place
        self.axis_of = {label: axis for axis, label in enumerate(register.labels)}
        self.position = 0
        self._steps: list[Gate | Reset] = []
        self._used: set[int] = set()
        self._measured: set[int] = set()
        self._disturbed: set[int] = set()  # measured in a basis that |0> is not in
        self._cleared: set[int] = set()

    def gate(
        self,
        label: str,
        matrix: Callable[[], Any],
        qubits: Iterable[Hashable],
        controls: Iterable[tuple[Hashable, int]] = (),
        *,
        dense: bool = True,
        angles: Iterable[Any] = (),
    ) -> None:
        """Record a gate on `qubits`, which acts only where each control (qubit, level) holds."""
        level_of = {qubit: int(level) for qubit, level in controls}
        axes, where = self._axes([*level_of, *qubits]), partial(self._where, self.position)
        for axis in self._measured.intersection(axes):
            raise self.refusal(
                f"has a mid-circuit measurement ({label} acts on {self.register.name(axis)} after "
                "it is measured)"
            )
        if not self._used.issuperset(axes):
            self._used.update(axes)
            if self._bytes(self._used) > memory_limit():  # stop before a long decomposition
                self._check_width(self._used)
        levels = tuple(level_of.values())
        self._steps.append(Gate(label, matrix, axes, levels, dense, where, tuple(angles)))

    def idle(self, label: str, qubits: Sequence[Hashable] = ()) -> None:
        """Record a wait, which matters only on a device. It puts no qubit in use."""
        matrix, where = partial(np.eye, 2 ** len(qubits)), partial(self._where, self.position)
        self._steps.append(Gate(label, matrix, self._axes(qubits), (), True, where))

    def prepare(self, label: str, state: Any, qubits: Sequence[Hashable]) -> None:
        """Record a reset of these qubits, and then a gate that puts them in `state`."""
        vector = np.array(state, complex)
        if not abs((length := np.linalg.norm(vector)) - 1) <= DOUBLE_TOLERANCE:
            raise self.refusal(f"prepares a state that is not a unit vector ({label})")
        self.reset(qubits)
        self.gate(label, partial(_preparation, vector / length), qubits, dense=False)

    def measure(self, qubits: Sequence[Hashable], *, computational: bool = True) -> None:
        self._measured.update(self._axes(qubits))
        if not computational:
            self._disturbed.update(self._axes(qubits))

    def reset(self, qubits: Sequence[Hashable]) -> None:
        """Record resets. Whether a qubit is in |0> is known only when the circuit is simulated."""
        for axis in self._axes(qubits):
            if axis in self._disturbed:
                raise self._reset_refusal(axis)("so it is not unitary; remove the measurement")
            if axis in self._used:
                self._steps.append(Reset((axis,), self._reset_refusal(axis)))
            else:
                self._cleared.add(axis)
            # Measuring a qubit that is in |0> changes nothing, so gates may follow.
            self._measured.discard(axis)

    def circuit(self, needed: Iterable[Hashable] | None = None) -> Circuit:
        """The finished circuit. A register too wide to simulate is cut to the qubits in use.

        Given `needed`, any register is cut: to those qubits and the ones that gates act on.
        """
        kept = self._kept() if needed is None else sorted(self._used.union(self._axes(needed)))
        self._check_width(kept)
        new_axis = {axis: index for index, axis in enumerate(kept)}
        steps = [
            step._replace(axes=tuple(new_axis[x] for x in step.axes))
            for step in self._steps
            if all(x in new_axis for x in step.axes)  # as all are, but for a wait on a cut qubit
        ]
        cleared = frozenset(new_axis[axis] for axis in self._cleared if axis in new_axis)
        return Circuit(self.name, self.register.keep(kept), steps, cleared)

    def subject(self) -> str:
        """How a refusal of the instruction that is being recorded starts."""
        return f"{self._where(self.position)}: the circuit"

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"{self.subject()} {cause}, so it is not unitary; keep only gates and final "
            "measurements"
        )

    def _axes(self, qubits: Iterable[Hashable]) -> tuple[int, ...]:
        return tuple(self.axis_of[qubit] for qubit in qubits)

    def _where(self, position: int) -> str:
        return f"{self.name}, {self.place(position)}"

    def _reset_refusal(self, axis: int) -> Callable[[str], InputError]:
        position = self.position
        after = ", after a measurement" if axis in self._measured else ""
        what = f"the circuit has a mid-circuit reset (of {self.register.name(axis)}{after})"
        return lambda cause: InputError(f"{self._where(position)}: {what}, {cause}")

    def _kept(self) -> Sequence[int]:
        """Every axis if the state fits in memory; else those that gates or measurements act on.

        Lowering the memory limit never cuts a register: it gives a refusal, not another d.
        """
        everything, usual_limit = range(len(self.register.shape)), DEFAULT_MEMORY_GB * 1e9
        if self._bytes(everything) <= usual_limit:
            return everything
        in_use = self._used | self._measured
        if self._bytes(in_use) > usual_limit:  # as when the whole register is measured
            in_use = self._used
        if len(in_use) in (0, len(everything)):
            return everything
        kept = sorted(in_use)
        names = ", ".join(self.register.name(axis) for axis in kept)
        if self._bytes(everything) <= memory_limit():
            warnings.warn(
                f"{self.name} is simulated on all its {len(everything)} qubits, as "
                f"{MEMORY_VARIABLE} allows that; at its default only {names} would be kept",
                stacklevel=4,
            )
            return everything
        warnings.warn(
            f"{self.name} has {len(everything)} qubits, too many to simulate, so only the "
            f"{len(kept)} in use are kept: {names}, from the leftmost bit to the rightmost",
            stacklevel=4,
        )
        return kept

    def _bytes(self, axes: Iterable[int]) -> int:
        """The memory that simulating these axes takes, counted no further than any machine has."""
        return BYTES_PER_AMPLITUDE * prod(self.register.shape[axis] for axis in islice(axes, 1000))

    def _check_width(self, axes: Collection[int]) -> None:
        count = len(self.register.shape)
        if not count:
            raise InputError(f"{self.name} has no qubits; give a circuit on at least one")
        part = "its state" if len(axes) == count else f"even {len(axes)} of those in use"
        what = f"{self.name} has {count} qubits, and simulating {part}"
        require_memory(self._bytes(axes), what, "use fewer qubits")


def unbound_error(subject: str, parameters: Iterable[object], remedy: str) -> InputError:
    """The refusal of a circuit or an operator whose parameters have no values."""
    shown = listed(sorted(map(str, parameters)), 5)
    return InputError(f"{subject} has unbound parameters ({shown}); {remedy}")


def _preparation(state: np.ndarray) -> MatrixFree:
    """A unitary that takes |0…0> to a unit vector: a reflection, times a phase."""
    phase = np.exp(1j * np.angle(state[0]))
    # The reflection in this normal takes |0…0> to −state / phase. Its norm is at least 1.
    normal = state / phase
    normal[0] += 1
    normal /= np.linalg.norm(normal)
    return lambda columns: phase * (2 * np.outer(normal, normal.conj() @ columns) - columns)
