"""From labels to the qudits that U acts on.

The probe is symmetric in its L blocks, and in its N single qudits. Each of these has d states,
which the circuits number by a *label*: 0 for the last level, whose image under U is estimated, up
to d − 1 for the first. A block keeps its label in its last qudit, with the others in |0>.
"""

import math
from itertools import permutations

from qiskit import QuantumCircuit

from jaxqse._core._progress import progress
from jaxqse.circuits._builder import Builder, Qubits, bits_holding, bits_needed, qudit_qubits
from jaxqse.probe._split import Split


def label_qubits(split: Split) -> tuple[list[list[int]], list[list[int]]]:
    """The qubits that hold each block's label, and those that hold each single qudit's."""
    d, L, _ = split
    sites = qudit_qubits(split)
    return sites[d - 2 : (d - 1) * L : d - 1], sites[(d - 1) * L :]


def encoding(split: Split) -> QuantumCircuit:
    """Turn every label into its state. Qubits past the qudits' start and end in |0>."""
    d, L, _ = split
    sites, size = qudit_qubits(split), bits_needed(d)
    builder = Builder(size * len(sites))
    if L:
        block = _block(d)
        helpers = builder.add_qubits(block.num_qubits - (d - 1) * size)
        for start in range(0, (d - 1) * L, d - 1):
            qubits = [qubit for site in sites[start : start + d - 1] for qubit in site]
            builder.circuit.compose(block, qubits + helpers, inplace=True)
    for site in sites[(d - 1) * L :]:
        builder.circuit.x(site)
    return builder.circuit


def _block(d: int) -> QuantumCircuit:
    """From a label to Σ ε(a_1…a_(d−1), j) |a_1…a_(d−1)> / √((d−1)!), where j = d − 1 − label.

    From d = 4 on, XOR with a label is an even permutation of the levels, so it makes every block
    from that of label 0. And the XOR of all levels is 0, so the last qudit follows from the rest.
    """
    size = bits_needed(d)
    *sites, last = (list(range(site * size, (site + 1) * size)) for site in range(d - 1))
    builder = Builder((d - 1) * size)
    circuit = builder.circuit
    if d == 2:
        circuit.z(last)
        return circuit
    if d == 4:  # six terms, which need no helper qubits
        terms = {
            bits_holding(a, sites[0]) | bits_holding(b, sites[1]): (b - a) * (c - a) * (c - b) / 2
            for a, b, c in permutations(range(3))
        }
        builder.erase(terms, [*sites[0], *sites[1]])
        circuit = circuit.inverse()
    else:
        stand_in = builder.add_qubits(size)
        _antisymmetrise(builder, [*sites, stand_in])
        _xor_missing_level(circuit, sites, stand_in)
    for site in sites:
        circuit.cx(last, site)
    _xor_missing_level(circuit, sites, last)
    return circuit


def _xor_missing_level(circuit: QuantumCircuit, sites: list[list[int]], last: Qubits) -> None:
    """XOR into `last` the level that `sites` lack among 0…d−2."""
    circuit.x(last)
    for site in sites:
        circuit.cx(site, last)


def _antisymmetrise(builder: Builder, sites: list[list[int]]) -> None:
    """Prepare the signed sum over all orders of the levels 0, 1, …, one on each site.

    Each new level starts behind the others and moves forward by swaps, each with a minus sign. It
    stops at every place with the same probability.
    """
    circuit, (moving,) = builder.circuit, builder.add_qubits(1)
    with progress("building a block", math.comb(len(sites), 2)) as advance:
        for level in range(1, len(sites)):
            circuit.x([qubit for bit, qubit in enumerate(sites[level]) if level >> bit & 1])
            for place in range(level, 0, -1):
                here, ahead = sites[place], sites[place - 1]
                go_on = -2 * math.acos(1 / math.sqrt(place + 1))
                builder.rotate(moving, _if_holds(here, level, go_on))
                for first, second in zip(here, ahead, strict=True):
                    circuit.cswap(moving, first, second)
                builder.rotate(moving, _if_holds(ahead, level, -math.pi))
                advance(1)


def _if_holds(site: Qubits, level: int, angle: float) -> dict[int, float]:
    """The table that rotates only if the site holds `level`, the highest that it can."""
    return {bits_holding(value, site): angle * (value == level) for value in range(level + 1)}
