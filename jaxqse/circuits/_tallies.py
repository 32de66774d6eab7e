"""Undoing Dicke states: symmetric sites become one counter, and flags that tell any other state."""

import math

import numpy as np

from jaxqse.circuits._builder import (
    EVERY_QUBIT,
    Builder,
    Qubits,
    SparseState,
    bits_holding,
    bits_needed,
)
from jaxqse.circuits._synthesis import in_basic_gates


def tally(
    builder: Builder, sites: list[list[int]], charges: tuple[int, ...], bits: int
) -> tuple[list[int], SparseState]:
    """Take each Dicke state of the sites to a counter that holds the sum of its labels' charges.

    The other qubits, of the sites or new, are *flags*: all are 0 if the sites were symmetric, and
    one at least is 1 if they were orthogonal to that.

    Returns:
        The counter's qubits, and the image of the equal sum of all strings. Its signs are those
        that the Dicke states acquire.
    """
    d = len(charges)
    if not sites:
        return builder.add_qubits(bits), {0: 1.0}
    if d == 2 and len(sites) > 1:
        start = _tally_two if len(sites) == 2 else _tally_three
        counter, state = start(builder, *(qubit for (qubit,) in sites[:3]))
        counter += builder.add_qubits(bits - len(counter))
        rest = sites[3:]
    else:  # a label is the low end of its charge
        first, *rest = sites
        upper = builder.add_qubits(bits - bits_needed(d))
        state = {bits_holding(label, first): 1.0 for label in range(d)}
        state = builder.add(state, upper, first, [charge // d for charge in charges])
        counter = first + upper
    for site in rest:
        state = {s | bits_holding(label, site): a for s, a in state.items() for label in range(d)}
        state = builder.erase(builder.add(state, counter, site, charges), site)
    return counter, state


def _tally_two(builder: Builder, high: int, low: int) -> tuple[list[int], SparseState]:
    """Two qubits in five two-qubit gates. The singlet becomes the value 3, which is flagged."""
    counter, (flag,) = [low, high], builder.add_qubits(1)
    builder.circuit.cx(high, low)
    builder.rotate(high, {0: 0.0, 1 << low: -math.pi / 2}, EVERY_QUBIT)
    flips = {bits_holding(value, counter): math.pi * (value == 3) for value in range(4)}
    builder.rotate(flag, flips, EVERY_QUBIT)
    return counter, _counter_state(counter, [1, math.sqrt(2), 1])


def _tally_three(builder: Builder, high: int, low: int, flag: int) -> tuple[list[int], SparseState]:
    """Three qubits in eight two-qubit gates. The sums fill two of them, so no qubit is added."""
    circuit = builder.circuit
    circuit.cx(low, flag)
    circuit.cx(high, low)  # `low` and `flag` are both 0 if the three qubits agreed
    # Make `high` the majority, by a Toffoli gate whose stray sign falls on the string 111.
    circuit.x(flag)
    for sign, control in ((1, low), (1, flag), (-1, low)):
        circuit.ry(sign * math.pi / 4, high)
        circuit.cx(control, high)
    circuit.ry(-math.pi / 4, high)
    circuit.x(flag)
    # Keep 00, and take the equal sum of the three ways to disagree to low = 1, flag = 0.
    rows = np.array([[1, 0, 0, 0], [0, 1, 1, 1], [0, 1, -1, 0], [0, 1, 1, -2]])
    rotation = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    circuit.compose(in_basic_gates(rotation), [low, flag], inplace=True)
    circuit.cx(high, low)
    return [low, high], _counter_state([low, high], [1, math.sqrt(3), math.sqrt(3), -1])


def _counter_state(counter: Qubits, amplitudes: list[float]) -> SparseState:
    return {bits_holding(value, counter): amplitude for value, amplitude in enumerate(amplitudes)}
