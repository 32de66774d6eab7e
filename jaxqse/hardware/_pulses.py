"""A one-qubit gate as two pulses and three Z turns, written so that the pulses' errors cancel.

A faulty quarter turn is Rz(e/2) Rx(π/2 + δ) Rz(e/2), with the *over-rotation* δ and the *phase
error* e. Sharing e evenly between the two sides fixes the frame, which no counts could. Z turns are
taken to be exact, as virtual ones are.

A gate has two forms, each the other's *mirror image*, whose errors in δ are opposite. And once e is
measured, the Z turns beside each pulse undo it. This needs no Qiskit.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

PULSE = "sx"


class Fault(NamedTuple):
    """The errors of one qubit's pulse, in radians."""

    over_rotation: float = 0.0
    phase: float = 0.0


class Operation(NamedTuple):
    """A standard gate, by its name in Qiskit and OpenQASM."""

    name: str
    angles: tuple[float, ...]
    qubits: tuple[int, ...]


Block = tuple[Operation, ...]


def turns(matrix: np.ndarray, fault: Fault, mirrored: bool) -> tuple[float, float, float]:
    """The Z turns before, between and after two pulses that make a one-qubit gate.

    With the gate as Rz(φ) Ry(θ) Rz(λ), an over-rotation tilts the axis of θ by ±δ. So the two forms
    together turn by tan(θ/2) cos δ in place of tan(θ/2), which is made up for here.
    """
    (a, b), (c, d) = matrix.tolist()
    root = cmath.sqrt(a * d - b * c)
    total, difference = cmath.phase(d / root), cmath.phase(c / root)
    theta = 2 * math.atan2(abs(c), abs(d) * math.cos(fault.over_rotation))
    first, last = total - difference - fault.phase / 2, total + difference - fault.phase / 2
    if mirrored:
        return first + math.pi, math.pi - theta - fault.phase, last
    return first, math.pi + theta - fault.phase, last + math.pi


def pulsed(angles: Sequence[float], qubit: int) -> Block:
    """These Z turns, with a pulse between each two."""
    operations: list[Operation] = []
    for angle in angles:
        operations.append(Operation(PULSE, (), (qubit,)))
        if angle:
            operations.append(Operation("rz", (math.remainder(angle, 2 * math.pi),), (qubit,)))
    return tuple(operations[1:])
