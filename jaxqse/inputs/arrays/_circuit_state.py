"""A NumPy array that remembers the qubits of the circuit whose state it is."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxqse.inputs._register import Register

# An infidelity that rounding to single precision stays well below.
_SAME_STATE = 1e-12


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
