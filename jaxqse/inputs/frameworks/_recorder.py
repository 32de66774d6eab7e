"""Collecting any framework's instructions into a `Circuit`, and refusing what has no pure state."""

import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse._core._memory import DEFAULT_MEMORY_GB, MEMORY_VARIABLE, memory_limit, require_memory
from jaxqse.inputs._circuit import BYTES_PER_AMPLITUDE, Circuit, Gate, NotUnitaryError, Reset
from jaxqse.inputs._register import Register, listed
from jaxqse.inputs.arrays._defects import DOUBLE_TOLERANCE
from jaxqse.inputs.frameworks._wide_gates import preparation


class Recorder:
    """Collects the instructions on a register in order. Final measurements are dropped.

    A reader keeps `position` at the line or instruction that it is recording. `place` puts a
    position into words, such as "line 9", and is called only for a refusal.
    """

    def __init__(
        self, name: str, register: Register, place: Callable[[int], str] | None = None
    ) -> None:
        self.name, self.register, self.place = name, register, place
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
        axes: Iterable[int],
        controls: Iterable[tuple[int, int]] = (),
        *,
        dense: bool = True,
    ) -> None:
        """Record a gate on `axes`, which acts only where each control (axis, level) holds."""
        level_of = {axis: int(level) for axis, level in controls}
        where = partial(self._where, self.position)
        gate = Gate(label, matrix, (*level_of, *axes), tuple(level_of.values()), dense, where)
        for axis in self._measured.intersection(gate.axes):
            raise self.refusal(
                f"has a mid-circuit measurement ({label} acts on {self.register.name(axis)} after "
                "it is measured)"
            )
        if not self._used.issuperset(gate.axes):
            self._used.update(gate.axes)
            if self._bytes(self._used) > memory_limit():  # stop before a long decomposition
                self._check_width(self._used)
        self._steps.append(gate)

    def prepare(self, label: str, state: Any, axes: Sequence[int]) -> None:
        """Record a reset of these qubits, and then a gate that puts them in `state`."""
        vector = np.array(state, complex)
        if not abs(np.linalg.norm(vector) - 1) <= DOUBLE_TOLERANCE:
            raise self.refusal(f"prepares a state that is not a unit vector ({label})")
        self.reset(axes)
        self.gate(label, partial(preparation, vector / np.linalg.norm(vector)), axes, dense=False)

    def measure(self, axes: Iterable[int], *, computational: bool = True) -> None:
        for axis in axes:
            self._measured.add(axis)
            if not computational:
                self._disturbed.add(axis)

    def reset(self, axes: Iterable[int]) -> None:
        """Record resets. Whether a qubit is in |0> is known only when the circuit is simulated."""
        for axis in axes:
            if axis in self._disturbed:
                raise self._reset_refusal(axis)("so it is not unitary; remove the measurement")
            if axis in self._used:
                self._steps.append(Reset(axis, self._reset_refusal(axis)))
            else:
                self._cleared.add(axis)
            # Measuring a qubit that is in |0> changes nothing, so gates may follow.
            self._measured.discard(axis)

    def circuit(self, needed: Iterable[int] | None = None) -> Circuit:
        """The finished circuit. A register too wide to simulate is cut to the qubits in use.

        Given `needed`, any register is cut: to those axes and the ones that gates act on.
        """
        kept = self._kept() if needed is None else sorted(self._used.union(needed))
        self._check_width(kept)
        new_axis = {axis: index for index, axis in enumerate(kept)}
        steps = [
            step._replace(axis=new_axis[step.axis])
            if isinstance(step, Reset)
            else step._replace(axes=tuple(new_axis[axis] for axis in step.axes))
            for step in self._steps
        ]
        cleared = frozenset(new_axis[axis] for axis in self._cleared if axis in new_axis)
        return Circuit(self.name, self.register.keep(kept), steps, cleared)

    def refusal(self, cause: str) -> NotUnitaryError:
        return NotUnitaryError(
            f"{self._subject(self.position)} {cause}, so it is not unitary; keep only gates and "
            "final measurements"
        )

    def unbound(self, names: Iterable[object], remedy: str) -> NotUnitaryError:
        shown = listed(sorted(map(str, names)), 5)
        subject = self._subject(self.position)
        return NotUnitaryError(f"{subject} has unbound parameters ({shown}); {remedy}")

    def _subject(self, position: int) -> str:
        return f"{self._where(position)}: the circuit" if self.place else self.name

    def _where(self, position: int) -> str:
        return f"{self.name}, {self.place(position)}" if self.place else self.name

    def _reset_refusal(self, axis: int) -> Callable[[str], NotUnitaryError]:
        position = self.position
        after = ", after a measurement" if axis in self._measured else ""
        what = f"has a mid-circuit reset (of {self.register.name(axis)}{after})"
        return lambda cause: NotUnitaryError(f"{self._subject(position)} {what}, {cause}")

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
        size = BYTES_PER_AMPLITUDE
        for axis in axes:
            size *= self.register.shape[axis]
            if size.bit_length() > 1000:
                break
        return size

    def _check_width(self, axes: Collection[int]) -> None:
        count = len(self.register.shape)
        if not count:
            raise InputError(f"{self.name} has no qubits; give a circuit on at least one")
        part = "its state" if len(axes) == count else f"even {len(axes)} of those in use"
        what = f"{self.name} has {count} qubits, and simulating {part}"
        require_memory(self._bytes(axes), what, "use fewer qubits")
