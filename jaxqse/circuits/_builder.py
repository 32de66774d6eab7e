"""A circuit that is written while following a sparse real state through it.

Knowing the state makes gates cheap. Each needs to be right only on the bit strings that occur, and
only up to a sign, since a later rotation takes the sign into its angle.

Its one tool is a rotation of a qubit by an angle that depends on others. A CZ from a control
reverses every later Ry of the target, if that control is 1. So a *walk* of Ry and CZ gates rotates
by Σ t (−1)^parity, where each step has an angle t and the parity of the controls whose CZ has acted
so far. P patterns of the controls need at most P steps, however many controls there are: patterns
that never occur cost nothing.

A set of qubits, and a pattern of their values, is an integer whose bit q stands for qubit q.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit
from scipy.linalg import hadamard

from jaxqse.probe._split import Split

Qubits = Sequence[int]  # the qubits that hold a number, from its lowest bit
SparseState = dict[int, float]  # the amplitude of each bit string; bit q is qubit q
EVERY_QUBIT = -1

AngleTable = dict[int, float]  # the angle for each pattern
Walk = list[tuple[int, float]]  # each step's set of controls, and its angle
NEGLIGIBLE = 1e-13  # an angle or an amplitude that only rounding keeps from 0
# Searches of a walk, by the number of controls. Small circuits are where one gate counts.
_SEARCHES = {2: 4, 3: 12, 4: 12, 5: 2, 6: 1}
_INDEPENDENT = 0.5  # the least new part of a parity; some parity always has a part of 1


def bits_holding(value: int, qubits: Qubits) -> int:
    """The bit string in which `qubits` hold `value`."""
    return sum((value >> bit & 1) << qubit for bit, qubit in enumerate(qubits))


def value_held(string: int, qubits: Qubits) -> int:
    """The number that `qubits` hold in a bit string."""
    return sum((string >> qubit & 1) << bit for bit, qubit in enumerate(qubits))


def bits_needed(values: int) -> int:
    """How many qubits can hold this many values."""
    return (values - 1).bit_length()


def qudit_qubits(split: Split) -> list[list[int]]:
    """The qubits of the n qudits. The first is the most significant, as in the probe's vector."""
    size = bits_needed(split.d)
    return [list(range(site * size, (site + 1) * size)) for site in reversed(range(split.queries))]


class Builder:
    """A circuit that can grow new qubits."""

    def __init__(self, width: int) -> None:
        self.circuit = QuantumCircuit(width)

    def add_qubits(self, count: int) -> list[int]:
        """Add qubits in |0>."""
        start = self.circuit.num_qubits
        self.circuit.add_bits([Qubit() for _ in range(count)])
        return list(range(start, start + count))

    def rotate(self, target: int, table: AngleTable, free: int = 0) -> int:
        """Apply Ry by the table's angle, and then CZ from each qubit of the set that is returned.

        That set lies within `free`. Leaving those CZ in place saves the gates that would undo them.
        """
        here = 0
        for controls, angle in _shortest_walk(table, free):
            self._cz(here ^ controls, target)
            self.circuit.ry(angle, target)
            here = controls
        self._cz(here & ~free, target)
        return here & free

    def add(
        self, state: SparseState, counter: Qubits, source: Qubits, amounts: Sequence[int]
    ) -> SparseState:
        """Add amounts[value of source] to the counter, modulo its size."""
        for bit in reversed(range(len(counter))):  # from the top, while the carries can be read
            target, lower = counter[bit], counter[:bit]
            controls = bits_holding(EVERY_QUBIT, [*lower, *source])
            flips = {
                pattern: (value_held(pattern, lower) + amounts[value_held(pattern, source)]) >> bit
                & 1
                for pattern in {string & controls for string in state}
            }
            left = self.rotate(target, {p: math.pi * flips[p] for p in sorted(flips)}, EVERY_QUBIT)
            moved = {}
            for string, amplitude in state.items():
                flip = flips[string & controls]
                new = string ^ flip << target
                # Ry(π) takes |1> to −|0>, and the CZ left in place acts on a target in |1>.
                sign = parity_sign(new & left) if new >> target & 1 else (-1) ** flip
                moved[new] = sign * amplitude
            state = moved
        return state

    def erase(self, state: SparseState, qubits: Qubits) -> SparseState:
        """Rotate `qubits` to |0…0> for each value of the others, which gets a positive amplitude.

        Whatever is orthogonal to the state, at the same value of the others, leaves a 1 there.
        """
        for qubit in qubits:
            bit = 1 << qubit
            others = sorted({string & ~bit for string, amplitude in state.items() if amplitude})
            pairs = {rest: (state.get(rest | bit, 0.0), state.get(rest, 0.0)) for rest in others}
            self.rotate(
                qubit, {s: -2 * math.atan2(*pair) for s, pair in pairs.items()}, EVERY_QUBIT
            )
            state = {rest: math.hypot(*pair) for rest, pair in pairs.items()}
        return state

    def _cz(self, controls: int, target: int) -> None:
        for control in qubits_in(controls):
            self.circuit.cz(control, target)


def qubits_in(qubits: int) -> list[int]:
    """The qubits in a set, from the lowest."""
    return [q for q in range(qubits.bit_length()) if qubits >> q & 1]


def parity_sign(bits: int) -> int:
    """−1 for an odd number of ones, else 1."""
    return -1 if bits.bit_count() % 2 else 1


def _shortest_walk(table: AngleTable, free: int) -> Walk:
    """A walk with the table's angles. A CZ left open at its end counts, unless it is in `free`."""
    table, controls = _without_idle_controls(table)
    walks = [_gray_walk(table, controls[::-1])]
    generator = np.random.default_rng(0)
    for _ in range(_SEARCHES.get(len(controls), 0)):
        walks.append(_greedy_walk(table, controls, generator))

    def gates(walk: Walk) -> int:
        sets = [0, *(qubits for qubits, _ in walk)]
        return sum((a ^ b).bit_count() for a, b in pairwise(sets)) + (sets[-1] & ~free).bit_count()

    return min(([step for step in walk if abs(step[1]) > NEGLIGIBLE] for walk in walks), key=gates)


def _without_idle_controls(table: AngleTable) -> tuple[AngleTable, list[int]]:
    """The table on controls that are enough to tell its angles apart, and those controls."""
    used, controls = 0, []
    for pattern in table:
        used |= pattern
    for control in qubits_in(used):
        merged: AngleTable = {}
        for pattern, angle in table.items():
            if abs(merged.setdefault(pattern & ~(1 << control), angle) - angle) > NEGLIGIBLE:
                controls.append(control)
                break
        else:
            table = merged
    return table, controls


def _gray_walk(table: AngleTable, controls: list[int]) -> Walk:
    """Write the angle as even + (−1)^control · odd, and each of those likewise.

    The odd part is needed only on patterns that occur with both values of the control.
    """
    if not controls or not table:
        return [(0, angle) for angle in table.values()]
    bit, rest = 1 << controls[0], controls[1:]
    paired = [pattern for pattern in table if not pattern & bit and pattern | bit in table]
    odd = _gray_walk({p: (table[p] - table[p | bit]) / 2 for p in paired}, rest)
    even = {p: (table[p] + table[p | bit]) / 2 for p in paired}
    for pattern, angle in table.items():
        if pattern & ~bit not in even:
            supplied = sum(t * parity_sign(pattern & (qubits | bit)) for qubits, t in odd)
            even[pattern & ~bit] = math.remainder(angle - supplied, 4 * math.pi)
    return _gray_walk(even, rest) + [(qubits | bit, t) for qubits, t in reversed(odd)]


def _greedy_walk(table: AngleTable, controls: list[int], generator: np.random.Generator) -> Walk:
    """Step to a nearest parity that is independent of the earlier ones, until the angles fit."""
    sets = [0]
    for control in controls:
        sets += [qubits | 1 << control for qubits in sets]
    index = {qubits: j for j, qubits in enumerate(sets)}
    signs = hadamard(len(sets), float)[[index[pattern] for pattern in table]]
    angles = np.array(list(table.values()))
    unexplained, new_parts, path = angles, signs, [0]
    while True:
        unit = new_parts[:, path[-1]] / np.linalg.norm(new_parts[:, path[-1]])
        unexplained = unexplained - unit * (unit @ unexplained)
        new_parts = new_parts - np.outer(unit, unit @ new_parts)
        if np.abs(unexplained).max() < NEGLIGIBLE or len(path) == len(table):
            break
        sizes = np.linalg.norm(new_parts, axis=0)
        usable = np.flatnonzero(sizes > _INDEPENDENT)
        gains = np.abs(unexplained @ new_parts[:, usable]) / sizes[usable]
        # Among the nearest, prefer one that explains much. Chance makes each search differ.
        preference = gains / np.linalg.norm(unexplained) + generator.random(len(usable))
        distances = np.bitwise_count(usable ^ path[-1])
        path.append(int(usable[np.argmin(distances - preference / 2)]))
    steps = np.linalg.lstsq(signs[:, path], angles)[0]
    return [(sets[j], float(t)) for j, t in zip(path, steps, strict=True)]
