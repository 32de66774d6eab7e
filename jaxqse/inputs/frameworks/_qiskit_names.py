"""Whether a gate is the standard one whose name it bears.

Qiskit's compiler and its backends go by the name alone. But anyone may call a gate "r" or "x", and
a file must itself define such native gates as "ecr".
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

STANDARD = get_standard_gate_name_mapping()
_SAME = 1e-12  # in an entry of a matrix


def is_standard(operation: Any) -> bool:
    """Whether it is Qiskit's own instruction of its name."""
    kind = STANDARD.get(operation.name)
    return kind is not None and getattr(operation, "base_class", None) is kind.base_class


def standard_gate(name: str, angles: Sequence[Any], matrix: np.ndarray) -> Gate | None:
    """The standard gate with this name and these angles, if it has this matrix, up to a phase."""
    kind = STANDARD.get(name)
    if not isinstance(kind, Gate) or (len(kind.params), 2**kind.num_qubits) != (
        len(angles),
        len(matrix),
    ):
        return None
    own = (gate := kind.base_class(*angles)).to_matrix()
    phase = np.exp(1j * np.angle(np.vdot(own, matrix)))
    return gate if np.abs(own * phase - matrix).max() <= _SAME else None


def may_declare(name: str, parts: Iterable[str]) -> bool:
    """Whether a gate made of these parts could be a mere declaration of a standard gate.

    One that repeats that gate, waits or echoes is the user's own sequence, whatever its matrix.
    """
    return name in STANDARD and {name, "id", "delay", "barrier"}.isdisjoint(parts) and name != "id"


def declared_gate(operation: Any) -> Gate | None:
    """The standard gate that a user's gate only declares, if it does."""
    if operation.name not in STANDARD or is_standard(operation):
        return None
    body = getattr(operation, "definition", None)
    if body is not None and may_declare(operation.name, body.count_ops()):
        with suppress(QiskitError, TypeError):  # it has no matrix, or has free parameters
            return standard_gate(operation.name, operation.params, Operator(body).data)
    return None
