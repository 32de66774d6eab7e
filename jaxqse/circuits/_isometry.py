"""A real isometry on a few qubits, which depends on the value of others.

The cosine-sine decomposition writes a rotation of b qubits as one of the lower b − 1 for each value
of the top qubit, an Ry of the top qubit for each value of the lower ones, and the first kind again.
Unrolled, that is 2^b − 1 layers of Ry, whose targets are the same whatever the matrix. So all the
matrices share the layers, and each adds its own rows to their tables of angles.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import cossin

from jaxqse._core._progress import progress
from jaxqse.circuits._builder import (
    EVERY_QUBIT,
    NEGLIGIBLE,
    AngleTable,
    Builder,
    Qubits,
    bits_holding,
    parity_sign,
    qubits_in,
)

Columns = dict[int, np.ndarray]  # the image of each value that can come in


def apply_isometries(builder: Builder, qubits: Qubits, isometries: dict[int, Columns]) -> None:
    """Apply to `qubits` the isometry of each pattern of the other qubits.

    A square one must have determinant 1. The result is right up to a sign that depends on the
    value of `qubits` alone, which a measurement of them does not see.
    """
    tables: list[AngleTable] = [{} for _ in range(2 ** len(qubits) - 1)]
    with progress("building the measurement", len(isometries)) as advance:
        for pattern, columns in isometries.items():
            for layer, value, angle in _rotations(columns, len(qubits)):
                tables[layer][pattern | bits_holding(value, qubits)] = angle
            advance(1)
    # A CZ within `qubits` that would close a layer is owed instead, and never paid. It passes
    # through later layers by changing the signs of their angles.
    own = bits_holding(EVERY_QUBIT, qubits)
    owed = dict.fromkeys(qubits, 0)
    for layer, table in enumerate(tables, 1):
        target = qubits[(layer & -layer).bit_length() - 1]
        signed = {p: angle * parity_sign(p & owed[target]) for p, angle in table.items()}
        left = builder.rotate(target, signed, own)
        owed[target] ^= left
        for control in qubits_in(left):
            owed[control] ^= 1 << target


def _rotations(columns: Columns, bits: int) -> Iterator[tuple[int, int, float]]:
    """The layer, the value of the qubits other than its target, and the angle of each rotation."""
    if not columns:
        return
    half = 2 ** (bits - 1)
    before, angles, after = _cosine_sine_step(columns, half)
    for side in (0, 1):
        for start, part in ((0, before[side]), (half, after[side])):
            for layer, value, angle in _rotations(part, bits - 1):
                yield start + layer, side * half + value, angle
    for value, angle in angles.items():
        yield half - 1, value, 2 * angle


def _cosine_sine_step(
    columns: Columns, half: int
) -> tuple[list[Columns], AngleTable, list[Columns]]:
    """The two isometries before the top qubit's rotations, their half angles, and the two after.

    Values that cannot occur are left out of each.
    """
    inputs = np.array(sorted(columns))
    matrix = np.array([columns[value] for value in inputs.tolist()]).T
    sides, lows = np.divmod(inputs, half)
    if half == 1:
        return [{}, {}], {0: _angle(matrix[:, 0], int(sides[0]))}, [{}, {}]
    known = int(sides[0]) if sides.min() == sides.max() else None
    if known is None:
        values, places = np.arange(half), lows
        frames, square = [np.eye(half)] * 2, _complete_to_rotation(matrix, inputs)
    else:  # the top qubit is known, so the problem is only as large as the number of columns
        values, places = lows, np.arange(len(lows))
        factors = [np.linalg.qr(rows) for rows in (matrix[:half], matrix[half:])]
        frames = [factor.Q for factor in factors]
        square = _complete_to_rotation(
            np.vstack([factor.R for factor in factors]), sides * len(lows) + places
        )
    lefts, angles, rights = cossin(square, p=len(values), q=len(values), separate=True)
    lefts = [frame @ left for frame, left in zip(frames, lefts, strict=True)]
    angles[0] = _remove_reflections(lefts, angles[0], rights, known or 0)

    before: list[Columns] = [{}, {}]
    middle = np.zeros((2, len(values), len(inputs)))
    for column, (side, low, place) in enumerate(zip(sides, lows, places, strict=True)):
        middle[side, :, column] = rights[side][:, place]
        before[side][int(low)] = np.bincount(values, middle[side, :, column], half)
    cosines, sines = np.cos(angles)[:, None], np.sin(angles)[:, None]
    rotated = (cosines * middle[0] - sines * middle[1], sines * middle[0] + cosines * middle[1])
    after = [
        {int(values[j]): left[:, j] for j in _nonzero_rows(rows)}
        for left, rows in zip(lefts, rotated, strict=True)
    ]
    return before, {int(values[j]): angles[j] for j in _nonzero_rows(np.hstack([*middle]))}, after


def _nonzero_rows(rows: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.abs(rows).max(axis=1) > NEGLIGIBLE)


def _complete_to_rotation(matrix: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A rotation that has the matrix's columns at `places`."""
    size, given = matrix.shape
    others = np.setdiff1d(np.arange(size), places)
    square = np.empty((size, size))
    square[:, places] = matrix
    square[:, others] = np.linalg.qr(matrix, mode="complete")[0][:, given:]
    if np.linalg.det(square) < 0:
        square[:, others[0]] *= -1
    return square


def _remove_reflections(
    lefts: list[np.ndarray], angle: float, rights: list[np.ndarray], used: int
) -> float:
    """Give the square factors determinant 1, in place, by moving signs into the first rotation.

    Returns its new angle, read from the column of a side that is `used`.
    """
    cosine, sine = math.cos(angle), math.sin(angle)
    block = np.array([[cosine, -sine], [sine, cosine]])
    for side, (left, right) in enumerate(zip(lefts, rights, strict=True)):
        if np.linalg.det(right) < 0:
            right[0] *= -1
            block[:, side] *= -1
        if left.shape[0] == left.shape[1] and np.linalg.det(left) < 0:
            left[:, 0] *= -1
            block[side] *= -1
    return _angle(block[:, used], used)


def _angle(column: np.ndarray, side: int) -> float:
    """The angle of the plane rotation whose column number `side` this is."""
    return math.atan2(-column[0], column[1]) if side else math.atan2(column[1], column[0])
