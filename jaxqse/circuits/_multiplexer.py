"""A rotation of one qubit by an angle that depends on other qubits, in few two-qubit gates.

A CZ from a control reverses every later Ry of the target, if that control is 1. So a *walk* of Ry
and CZ gates rotates by Σ t (−1)^parity, where each step has an angle t and the parity of the
controls whose CZ has acted so far. P patterns of the controls need at most P steps, however many
controls there are: patterns that never occur cost nothing.

A set of qubits, and a pattern of their values, is an integer whose bit q stands for qubit q.
"""

import math
from itertools import pairwise

import numpy as np
from scipy.linalg import hadamard

AngleTable = dict[int, float]  # the angle for each pattern
Walk = list[tuple[int, float]]  # each step's set of controls, and its angle

NEGLIGIBLE = 1e-13  # an angle or an amplitude that only rounding keeps from 0
# Searches of a walk, by the number of controls. Small circuits are where one gate counts.
_SEARCHES = {2: 4, 3: 12, 4: 12, 5: 2, 6: 1}
_INDEPENDENT = 0.5  # the least new part of a parity; some parity always has a part of 1


def qubits_in(qubits: int) -> list[int]:
    """The qubits in a set, from the lowest."""
    return [q for q in range(qubits.bit_length()) if qubits >> q & 1]


def parity_sign(bits: int) -> int:
    """−1 for an odd number of ones, else 1."""
    return -1 if bits.bit_count() % 2 else 1


def shortest_walk(table: AngleTable, free: int) -> Walk:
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
