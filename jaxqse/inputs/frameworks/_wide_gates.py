"""Gates on many qubits that are applied to a state with no matrix built."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Action(NamedTuple):
    """A unitary given by what it does to the columns of a (levels, k) array."""

    apply: Callable[[np.ndarray], np.ndarray]


def controlled(matrix: np.ndarray, setting: int) -> Action:
    """`matrix` on the last digits of an index, where the first digits spell `setting`."""
    block = slice(setting * len(matrix), (setting + 1) * len(matrix))

    def apply(columns: np.ndarray) -> np.ndarray:
        image = columns.copy()
        image[block] = matrix @ columns[block]
        return image

    return Action(apply)


def evolution(hamiltonian: Any, time: float) -> Action:
    """exp(−i H t) for a sparse Hermitian H, to rounding."""
    from scipy.sparse.linalg import expm_multiply

    return Action(lambda columns: expm_multiply(-1j * time * hamiltonian, columns))


def preparation(state: np.ndarray) -> Action:
    """A unitary that takes |0…0> to a unit vector: a reflection, times a phase."""
    phase = np.exp(1j * np.angle(state[0]))
    # The reflection in this normal takes |0…0> to −state / phase. Its norm is at least 1.
    normal = state / phase
    normal[0] += 1
    normal /= np.linalg.norm(normal)
    return Action(lambda columns: phase * (2 * np.outer(normal, normal.conj() @ columns) - columns))
