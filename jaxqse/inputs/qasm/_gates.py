"""The gates that an OpenQASM 3 program may use without defining them."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from qiskit import qasm2
from qiskit.circuit.library import get_standard_gate_name_mapping


class KnownGate(NamedTuple):
    """`matrix` takes the parameters. The gate's last qubit is its most significant bit."""

    parameters: int
    qubits: int
    matrix: Callable[..., np.ndarray]


@lru_cache(maxsize=4096)  # a loop asks for the same few matrices many times
def _matrix(constructor: Any, *angles: float) -> np.ndarray:
    return constructor(*angles).to_matrix()


_QISKIT = {
    name: KnownGate(len(gate.params), gate.num_qubits, partial(_matrix, gate.base_class))
    for name, gate in get_standard_gate_name_mapping().items()
}
_SWAP, _RZ, _RXX, _R, _XY = (_QISKIT[x].matrix for x in ("swap", "rz", "rxx", "r", "xx_plus_yy"))


def _phase_on(index: int, angle: float) -> np.ndarray:
    """Multiply one of two qubits' four basis states by exp(i angle)."""
    return np.diag(np.exp(1j * angle * (np.arange(4) == index)))


def _phased_swap(angle: float) -> np.ndarray:
    return _phase_on(1, angle) @ _phase_on(2, angle) @ _SWAP()


def _molmer_sorensen(first: float, second: float, angle: float) -> np.ndarray:
    """An XX rotation, with each qubit's X axis turned about Z by its own phase."""
    turn = np.kron(_RZ(second), _RZ(first))
    return turn @ _RXX(angle) @ turn.conj().T


# What stdgates.inc defines.
_SAME_NAME = "p x y z h s sdg t tdg sx rx ry rz cx cy cz cp crx cry crz ch swap ccx cswap cu id"
STANDARD = (*_SAME_NAME.split(), "u1", "u2", "u3", "CX", "phase", "cphase")
# The gates of OpenQASM 2. Cirq writes sxdg in version 3 too, and people write u and rzz.
_QELIB = {gate.name for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS} & _QISKIT.keys() - {"delay"}
_TO_QISKIT = {"U": "u", "CX": "cx", "phase": "p", "cphase": "cp"}
# Exports for hardware leave its native ecr and iswap undefined.
COMMON = {x: _QISKIT[_TO_QISKIT.get(x, x)] for x in ("U", "ecr", "iswap", *_QELIB, *STANDARD)}

_BRAKET_TO_QISKIT = {
    "i": "id",
    "si": "sdg",
    "ti": "tdg",
    "v": "sx",
    "vi": "sxdg",
    "cv": "csx",
    "cnot": "cx",
    "ccnot": "ccx",
    "phaseshift": "p",
    "cphaseshift": "cp",
    "prx": "r",
    "xx": "rxx",
    "yy": "ryy",
    "zz": "rzz",
}
# Other vendors give some of these names other angles, so they are known only in a program
# that, like Braket's, includes no library.
BRAKET = {
    **{name: _QISKIT[other] for name, other in _BRAKET_TO_QISKIT.items()},
    "cphaseshift00": KnownGate(1, 2, partial(_phase_on, 0b00)),
    "cphaseshift01": KnownGate(1, 2, partial(_phase_on, 0b10)),  # the name reads first qubit first
    "cphaseshift10": KnownGate(1, 2, partial(_phase_on, 0b01)),
    "pswap": KnownGate(1, 2, _phased_swap),
    "xy": KnownGate(1, 2, lambda angle: _XY(-angle, 0.0)),
    "gpi": KnownGate(1, 1, lambda phase: 1j * _R(np.pi, phase)),
    "gpi2": KnownGate(1, 1, lambda phase: _R(np.pi / 2, phase)),
    "ms": KnownGate(3, 2, _molmer_sorensen),
}


def has_disputed_phase(name: str, angles: list[float]) -> bool:
    """Whether the specification gives this gate another global phase than Qiskit and Braket do.

    Its U is exp(iθ/2) times theirs, and its u2 and u3 are exp(−i(φ + λ)/2) times Qiskit's.
    """
    return angles[0] != 0 if name == "U" else name in ("u2", "u3") and sum(angles[-2:]) != 0
