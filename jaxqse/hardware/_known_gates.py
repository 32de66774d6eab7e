"""A known gate in many equal ways, whose coherent errors cancel when they are taken in turn.

Its one-qubit gates are mirrored, as `_pulses` says. Its two-qubit gates are *twirled*: Paulis
before and after one leave it the same gate, and change the signs of its errors (Wallman and
Emerson, arXiv:1512.01098). They merge with the one-qubit gates beside them, and so add no pulse.
"""

import cmath
import itertools
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

from jaxqse.hardware._pulses import Block, Fault, Operation, pulsed, turns
from jaxqse.hardware._query import steps_of
from jaxqse.hardware._synthesis import ROUNDING
from jaxqse.inputs.frameworks._qiskit_names import STANDARD

_ONE, _X, _Z = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
# Each qubit's Pauli, in 4 groups of 4. Within a group only the X parts differ, so each group
# cancels every error that has a Y or a Z in it, as ZZ and ZX have.
_TWIRLS = [
    (x0 @ z0, x1 @ z1)
    for z0, z1, x0, x1 in itertools.product((_ONE, _Z), (_ONE, _Z), (_ONE, _X), (_ONE, _X))
]
_GROUP = 4


class KnownGate:
    """A circuit of gates on one qubit and two, which can be written in many equal ways."""

    def __init__(self, circuit: QuantumCircuit, faults: Sequence[Fault]) -> None:
        self._faults = faults
        self._entanglers: list[Operation] = []
        # Each qubit's gate before each two-qubit gate, and then after the last.
        self._layers = [[_ONE] * circuit.num_qubits]
        for gate, qubits in steps_of(circuit):
            layer = self._layers[-1]
            if len(qubits) == 1:
                layer[qubits[0]] = gate.to_matrix() @ layer[qubits[0]]
            else:
                angles = tuple(map(float, gate.params))
                self._entanglers.append(Operation(gate.name, angles, tuple(qubits)))
                self._layers.append([_ONE] * circuit.num_qubits)

    def once(self, rng: np.random.Generator) -> Block:
        """With a random twirl and random forms, for a gate that is not repeated."""
        twirls = rng.integers(len(_TWIRLS), size=len(self._entanglers))
        return self._written(twirls, self._forms(rng), spare=True)

    def ways(self, rng: np.random.Generator) -> list[tuple[Block, Block]]:
        """Pairs of mirror images, among which each two-qubit gate has each twirl once."""
        count = len(self._entanglers)
        orders = np.array([_shuffled(len(_TWIRLS), rng) for _ in range(count)], int)
        pairs = []
        for twirls in orders.T if count else [()]:
            forms = self._forms(rng)
            pairs.append((self._written(twirls, forms), self._written(twirls, ~forms)))
        return pairs

    def _forms(self, rng: np.random.Generator) -> np.ndarray:
        return rng.random(2 * len(self._entanglers) + len(self._faults)) < 0.5

    def _written(self, twirls: Iterable[int], forms: np.ndarray, spare: bool = False) -> Block:
        """A repeated gate keeps both pulses even where it needs none, so that its error is steady.

        To `spare` them is for the others.
        """
        operations, mirrored = list[Operation](), iter(forms)
        waiting = list(self._layers[0])

        def write(qubit: int, matrix: np.ndarray) -> None:
            if spare and abs(matrix[1, 0]) <= ROUNDING:
                operations.extend(pulsed([cmath.phase(matrix[1, 1] / matrix[0, 0])], qubit))
            else:
                operations.extend(pulsed(turns(matrix, self._faults[qubit], next(mirrored)), qubit))

        for gate, twirl, layer in zip(self._entanglers, twirls, self._layers[1:], strict=True):
            for qubit, before, after in zip(gate.qubits, *_twirls(*gate[:2])[twirl], strict=True):
                write(qubit, before @ waiting[qubit])
                waiting[qubit] = after
            operations.append(gate)
            waiting = [later @ earlier for later, earlier in zip(layer, waiting, strict=True)]
        for qubit, matrix in enumerate(waiting):
            write(qubit, matrix)
        return tuple(operations)


def cycle(pairs: Sequence[tuple[Block, Block]], rng: np.random.Generator) -> list[Block]:
    """All of a gate's `ways`, in a fresh order in which the errors cancel as early as they can."""
    order = _shuffled(len(pairs), rng) if len(pairs) > 1 else [0]
    return [block for k in order for block in pairs[k][:: rng.choice([1, -1])]]


def as_circuit(block: Block, width: int) -> QuantumCircuit:
    """On so many qubits."""
    circuit = QuantumCircuit(width)
    for name, angles, qubits in block:
        if hasattr(circuit, name):  # far faster than making the gate
            getattr(circuit, name)(*angles, *qubits)
        else:
            circuit.append(STANDARD[name].base_class(*angles), qubits)
    return circuit


def _shuffled(count: int, rng: np.random.Generator) -> list[int]:
    """A random order that keeps each group together."""
    groups = rng.permuted(np.arange(count).reshape(-1, _GROUP), axis=1)
    return rng.permutation(groups).ravel().tolist()


@cache
def _twirls(name: str, angles: tuple[float, ...]) -> list[tuple[Sequence[np.ndarray], ...]]:
    """For each twirl, the Paulis before a gate and after it; or none, if no Paulis would do."""
    gate = Operator(STANDARD[name].base_class(*angles)).data
    paulis = np.array([np.kron(second, first) for first, second in _TWIRLS])
    overlaps = np.abs(np.einsum("aij,bij->ab", gate.conj().T @ paulis @ gate, paulis)) / 4
    return [
        (_TWIRLS[row.argmax()], after) if row.max() > 1 - ROUNDING else (_TWIRLS[0],) * 2
        for row, after in zip(overlaps, _TWIRLS, strict=True)
    ]
