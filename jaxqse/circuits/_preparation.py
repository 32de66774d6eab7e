"""The probe, from its structure: Σ_o w_o Dicke_L(o) ⊗ Dicke_N(o), with o an occupation.

The probe is symmetric in its L blocks, and in its N single qudits. Each of these has d states,
which the circuits number by a *label*: 0 for the last level, whose image under U is estimated, up
to d − 1 for the first. A block keeps its label in its last qudit, with the others in |0>.

An occupation says how many sites hold each label but 0, and its Dicke state is the equal sum of all
such strings. Qubits keep the one number of an occupation in unary, in place. Larger qudits keep
it in binary counters.
"""

import math
from collections.abc import Iterator
from itertools import permutations

import numpy as np
from qiskit import QuantumCircuit

from jaxqse._core._progress import progress
from jaxqse.circuits._builder import (
    Builder,
    Qubits,
    SparseState,
    bits_holding,
    bits_needed,
    qudit_qubits,
)
from jaxqse.network._bond_basis import occupations, schmidt_map
from jaxqse.network._links import dicke_link
from jaxqse.probe._split import Split


def preparation(split: Split, coefficients: np.ndarray) -> QuantumCircuit:
    """Prepare the probe with these unit coefficients. Qubits past the qudits' end in |0>."""
    encode = encoding(split)
    if not split.L:  # plain copies, whose one coefficient is ±1
        encode.global_phase = math.pi * (coefficients[0] < 0)
        return encode
    design = _labels_in_unary if split.d == 2 else _labels_with_counters
    labels = design(split, coefficients @ schmidt_map(split))
    circuit = QuantumCircuit(max(labels.num_qubits, encode.num_qubits))
    for part in (labels, encode):
        circuit.compose(part, inplace=True)
    return circuit


def _labels_in_unary(split: Split, weights: np.ndarray) -> QuantumCircuit:
    """The labels at d = 2: write Σ w_k |k ones, then zeros> twice, and spread the ones of each."""
    blocks, singles = ([qubit for (qubit,) in sites] for sites in label_qubits(split))
    builder = Builder(split.queries)
    builder.erase({bits_holding(2**k - 1, blocks): w for k, w in enumerate(weights)}, blocks[::-1])
    circuit = builder.circuit.inverse()
    circuit.cx(blocks, singles[: split.L])
    with progress("building the probe", split.queries) as advance:
        for qubits in (blocks, singles):
            for start in range(len(qubits)):
                _release_first(circuit, qubits[start:], split.L)
                advance(1)
    return circuit


def _release_first(circuit: QuantumCircuit, qubits: Qubits, most: int) -> None:
    """Of m qubits that start with k ≤ `most` ones, leave the first in |1> with probability k/m.

    Otherwise its one moves behind the others. Repeated on the remaining qubits, this turns k ones
    into their Dicke state (Bärtschi and Eidenbenz, arXiv:1904.07358).
    """
    first, m = qubits[0], len(qubits)
    for k in range(1, min(most, m - 1) + 1):
        last_one, behind = qubits[k - 1], qubits[k]
        angle = math.acos(math.sqrt(k / m))
        if k == 1:  # a rotation between |10> and |01>
            circuit.h(first)
            circuit.cx(first, behind)
            circuit.ry(angle, [first, behind])
            circuit.cx(first, behind)
            circuit.h(first)
            continue
        if k < most:  # hide the strings with more than k ones from the rotation
            circuit.cx(behind, first)
        # Rotate `behind` if both controls are 1. A fourth CZ would only change the angle's sign.
        for sign, control in ((-1, last_one), (1, first), (-1, last_one)):
            circuit.ry(sign * angle / 2, behind)
            circuit.cz(control, behind)
        circuit.ry(angle / 2, behind)
        circuit.cx(behind, first)


def _labels_with_counters(split: Split, weights: np.ndarray) -> QuantumCircuit:
    """The labels at any d, as the inverse of a circuit that takes them to |0…0>.

    That circuit adds each single qudit to the counters, which then tell its state well enough to
    erase it. It goes on to subtract each block and erase it, which empties the counters.
    """
    d, L, _ = split
    blocks, singles = label_qubits(split)
    builder = Builder(split.queries * bits_needed(d))
    counters = [builder.add_qubits(bits_needed(L + 1)) for _ in range(d - 1)]
    strings = [sum(map(bits_holding, o, counters)) for o in occupations(d, L).tolist()]

    def terms(m: int, site: Qubits) -> Iterator[tuple[int, int, int, float]]:
        """Those of Dicke_m(o) = Σ_a √(o_a / m) |a> Dicke_(m−1)(o − e_a), for each o.

        Each has the bit strings of o, of the site in |a> and of o − e_a, and then the amplitude.
        """
        source, amplitudes = dicke_link(d, min(L, m), m)  # its last row is for label 0
        for row, j in np.argwhere(amplitudes).tolist():
            label = bits_holding((row + 1) % d, site)
            yield strings[j], label, strings[source[row, j]], float(amplitudes[row, j])

    def absorb(state: SparseState, site: Qubits, step: int) -> SparseState:
        for counted, counter in enumerate(counters, 1):
            amounts = [step * (label == counted) for label in range(d)]
            state = builder.add(state, counter, site, amounts)
        return builder.erase(state, site)

    with progress("building the probe", len(singles) + len(blocks)) as advance:
        for m, site in enumerate(singles, 1):
            absorb({rest | label: a for _, label, rest, a in terms(m, site)}, site, 1)
            advance(1)
        weight = dict(zip(strings, weights, strict=True))
        for m, site in zip(range(L, 0, -1), blocks, strict=True):
            state = {o | label: a * weight.get(o, 0.0) for o, label, _, a in terms(m, site)}
            weight = absorb(state, site, -1)
            advance(1)
    return builder.circuit.inverse()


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
