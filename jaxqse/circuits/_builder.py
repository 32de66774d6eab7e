"""A circuit that is written while following a sparse real state through it.

Knowing the state makes gates cheap. Each needs to be right only on the bit strings that occur, and
only up to a sign, since a later rotation takes the sign into its angle.
"""

import math
from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import Qubit

from jaxqse.circuits._multiplexer import AngleTable, parity_sign, qubits_in, shortest_walk
from jaxqse.probe._split import Split

Qubits = Sequence[int]  # the qubits that hold a number, from its lowest bit
SparseState = dict[int, float]  # the amplitude of each bit string; bit q is qubit q
EVERY_QUBIT = -1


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
        for controls, angle in shortest_walk(table, free):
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
