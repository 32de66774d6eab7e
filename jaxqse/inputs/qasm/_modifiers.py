"""What `ctrl`, `negctrl`, `inv` and `pow` do to a gate that has been expanded into matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from jaxqse._core._errors import LimitError
from jaxqse.inputs._register import Register
from jaxqse.inputs.frameworks._recorder import Recorder
from jaxqse.inputs.qasm._shared import MAX_STEPS, TOO_LONG

# A fractional power needs the gate's eigenvectors, which take seconds at this many qubits.
_WIDEST_POWER = 10
# Up to this many qubits, squaring the gate's matrix is cheaper than repeating its gates.
_WIDEST_SQUARED = 6
# A power multiplies the rounding of a phase, 1e-16, by its exponent.
_LARGEST_EXPONENT = 2**32
# An eigenvalue this near to −1 has the phase +π, whichever side rounding left it on.
_BRANCH_CUT = 1e-11


class Action(NamedTuple):
    """A matrix on some qubits, the last being its most significant bit.

    It acts only where each of `controls`, a qubit and a bit, holds. `disputed` is as in
    `has_disputed_phase`.
    """

    label: str
    matrix: np.ndarray
    qubits: tuple[int, ...]
    controls: tuple[tuple[int, int], ...] = ()
    disputed: bool = False
    angles: tuple[float, ...] = ()

    def record(self, recorder: Recorder) -> None:
        qubits = self.qubits[::-1]
        recorder.gate(self.label, lambda: self.matrix, qubits, self.controls, angles=self.angles)


def controlled(actions: list[Action], controls: Sequence[tuple[int, int]]) -> list[Action]:
    return [action._replace(controls=(*controls, *action.controls)) for action in actions]


def inverse(actions: list[Action]) -> list[Action]:
    return [action._replace(matrix=action.matrix.conj().T) for action in reversed(actions)]


def power(label: str, actions: list[Action], qubits: Sequence[int], k: float) -> list[Action]:
    """The k-th power of the gate that `actions` make on `qubits`."""
    if abs(k) > _LARGEST_EXPONENT:
        raise LimitError(f"pow({k:g}) is too high a power to compute accurately")
    if k.is_integer() and (abs(k) == 1 or len(qubits) > _WIDEST_SQUARED):
        if abs(k) * len(actions) > MAX_STEPS:
            raise LimitError(TOO_LONG)
        return (actions if k > 0 else inverse(actions)) * abs(int(k))
    if len(qubits) > _WIDEST_POWER:
        raise LimitError(
            f"a fractional power of a gate on more than {_WIDEST_POWER} qubits is too slow to "
            f"compute, and {label} has {len(qubits)}; write its controls as ctrl modifiers"
        )
    U = product(label, actions, qubits)
    matrix = np.linalg.matrix_power(U, int(k)) if k.is_integer() else _principal_power(U, k)
    disputed = any(action.disputed for action in actions)
    return [Action(label, matrix, tuple(qubits), disputed=disputed)]


def product(label: str, actions: list[Action], qubits: Sequence[int]) -> np.ndarray:
    if not qubits:  # gphase
        return actions[0].matrix
    register = Register("qiskit", tuple(reversed(qubits)), (2,) * len(qubits))
    recorder = Recorder(label, register, lambda _: "in its body")
    for action in actions:
        action.record(recorder)
    return recorder.circuit().matrix()


def _principal_power(U: np.ndarray, k: float) -> np.ndarray:
    """Multiply the phase of each eigenvalue, taken in (−π, π], by k."""
    diagonal, vectors = schur(U, output="complex")
    phases = np.angle(np.diag(diagonal))
    phases[phases < _BRANCH_CUT - np.pi] += 2 * np.pi
    return vectors * np.exp(1j * k * phases) @ vectors.conj().T
