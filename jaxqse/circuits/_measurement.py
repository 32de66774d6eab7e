"""The covariant measurement with finitely many outcomes, as gates.

The outcomes ψ are a *cubature*: finitely many states whose weighted mean of a polynomial is its
mean over all states. The degree counts the factors ψ, and as many ψ*. A state is
Σ_a √p_a e^(i g_a φ) |a>, whose integers g_a are *charges*. The moduli √p form a *ring*, from a
product of Gauss–Jacobi rules, and φ runs over equally spaced angles.

The outcome ψ has the vector η_ψ. Along a ring, η_ψ changes only by e^(iφw), where the *net charge*
w is that of the single qudits less that of the blocks. So the circuit tallies both kinds of site,
forms w, takes the blocks' counter to a ring by an isometry that depends on w, and reads φ from a
Fourier transform of w.
"""

import math
from collections import defaultdict
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from scipy.linalg import expm
from scipy.special import roots_sh_jacobi

from jaxqse._core._cache import cached
from jaxqse.circuits._builder import (
    EVERY_QUBIT,
    Builder,
    Qubits,
    SparseState,
    bits_holding,
    bits_needed,
)
from jaxqse.circuits._isometry import Columns, apply_isometries
from jaxqse.circuits._preparation import encoding, label_qubits
from jaxqse.hardware._synthesis import in_basic_gates
from jaxqse.network._bond_basis import log_measurement_norm, measurement_weights, occupations
from jaxqse.network._links import dicke_link
from jaxqse.probe._split import Split

# A ring at a pole serves only one net charge, which saves rotations where rings are few. For these
# splits every rule and order of the rings was tried: the number of poles, and the cheapest order.
_TUNED_RINGS = {Split(2, 1, 2): (1, [1, 2, 0]), Split(2, 2, 2): (2, [0, 2, 1, 3])}


class Measurement(NamedTuple):
    """Gates to apply before every qubit is read, and the meaning of what is read.

    The run has outcome j if the qubits of `readout` hold a number j < len(nodes), and is
    inconclusive otherwise.
    """

    circuit: QuantumCircuit
    readout: list[int]
    nodes: np.ndarray  # (outcomes, d), each outcome's estimate
    weights: np.ndarray  # (outcomes,), its share of the Haar measure


@cached
def measurement(split: Split) -> Measurement:
    """The cheapest design for a split. Its cubature is exact to degree N + L + 1."""
    decode = encoding(split).inverse()
    builder = Builder(decode.num_qubits)
    builder.circuit.compose(decode, inplace=True)
    design = _measure_on_cube if split == (2, 1, 1) else _measure_on_rings
    outcome, nodes, weights = design(builder, split)
    flags = sorted(set(range(builder.circuit.num_qubits)) - set(outcome))
    return Measurement(builder.circuit, outcome + flags, nodes[:, ::-1], weights)


def _measure_on_cube(builder: Builder, split: Split) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Two queries at d = 2: the outcome's qubits, the nodes by label, and their weights.

    The vectors η at the corners of a tetrahedron are orthogonal. A coin chooses between two
    tetrahedra, which make up a cube, by turning both qubits half a turn.
    """
    ((block,),), ((single,),) = label_qubits(split)
    circuit, (coin,) = builder.circuit, builder.add_qubits(1)
    circuit.cx(single, block)
    circuit.h(coin)
    circuit.cx(coin, single)
    circuit.ry(math.pi / 4, single)  # with the next two gates, a controlled Hadamard
    circuit.cx(block, single)
    circuit.ry(-math.pi / 4, single)
    _reflect(circuit, single, block, -math.pi / 2)
    circuit.h(block)
    moduli, _ = _rings(2, 3)
    nodes = []
    for turned, lower, opposite in np.ndindex(2, 2, 2):
        node = moduli[1 - lower] * [1, 1j**lower * (-1) ** opposite]
        nodes.append(node[::-1] if turned else node)
    return [block, single, coin], np.array(nodes), np.full(8, 1 / 8)


def _measure_on_rings(builder: Builder, split: Split) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Any split: the outcome's qubits, the nodes by label, and their weights."""
    d, L, N = split
    moduli, weights = _chosen_rings(split)
    charge, angle_bits = _charges(d, N + L + 1)
    net, ring, origins = _form_net_charge(
        builder, split, charge, angle_bits, bits_needed(len(moduli))
    )

    vectors = np.zeros((2 ** len(ring), *map(len, (occupations(d, L), occupations(d, N)))))
    for j, (node, weight) in enumerate(zip(moduli, weights, strict=True)):
        vectors[j] = math.sqrt(weight) * _measurement_vector(split, node)
    isometries: dict[int, Columns] = defaultdict(dict)
    for (x, y), (pattern, value, sign) in origins.items():
        isometries[pattern][value] = sign * vectors[:, x, y]
    _avoid_a_reflection(list(isometries.values()))
    apply_isometries(builder, ring, isometries)

    phases = np.exp(1j * np.outer(_fourier(builder.circuit, net), charge))
    nodes = (moduli[:, None] * phases).reshape(-1, d)
    return net + ring, nodes, np.repeat(weights / len(phases), len(phases))


def _chosen_rings(split: Split) -> tuple[np.ndarray, np.ndarray]:
    degree = split.N + split.L + 1
    if split not in _TUNED_RINGS:
        return _rings(split.d, degree)
    poles, order = _TUNED_RINGS[split]
    moduli, weights = _rings_with_poles(degree, poles)
    return moduli[order], weights[order]


def _form_net_charge(
    builder: Builder, split: Split, charge: tuple[int, ...], net_bits: int, ring_bits: int
) -> tuple[list[int], list[int], dict[tuple[int, int], tuple[int, int, float]]]:
    """Tally the sites, and subtract the blocks' charge from that of the single qudits.

    Returns:
        The qubits of the net charge, and those of the blocks' counter. Then, for the x-th
        occupation of the blocks and the y-th of the single qudits, the bit string of the net
        charge, the counter's value, and the sign that the state has acquired.
    """
    d, L, N = split
    blocks, singles = label_qubits(split)
    block_charge, _ = _charges(d, L)
    values = occupations(d, L) @ block_charge[1:] % 2**ring_bits
    amounts = -(occupations(d, L) @ charge[1:])
    if d == 2:  # Counting zeros adds L to the net charge, and sums without a borrow are cheaper.
        for site in blocks:
            builder.circuit.x(site)
        values = amounts = L - values
    net, of_singles = _tally(builder, singles, charge, net_bits)
    ring, of_blocks = _tally(builder, blocks, block_charge, ring_bits)
    state = {s | t: a * b for s, a in of_singles.items() for t, b in of_blocks.items()}
    if d == 2:
        for bit in range(bits_needed(L + 1)):
            state = builder.add(state, net[bit:], [ring[bit]], [0, 1])
    else:
        table = np.bincount(values, amounts, 2**ring_bits).astype(int)
        state = builder.add(state, net, ring, table.tolist())
    origins = {}
    for x, (value, amount) in enumerate(zip(values.tolist(), amounts.tolist(), strict=True)):
        for y, total in enumerate((occupations(d, N) @ charge[1:]).tolist()):
            pattern = bits_holding(total + amount, net)
            sign = math.copysign(1, state[pattern | bits_holding(value, ring)])
            origins[x, y] = pattern, value, sign
    return net, ring, origins


def _tally(
    builder: Builder, sites: list[list[int]], charge: tuple[int, ...], bits: int
) -> tuple[list[int], SparseState]:
    """Take each Dicke state of the sites to a counter that holds the sum of its labels' charges.

    The other qubits, of the sites or new, are *flags*: all are 0 if the sites were symmetric, and
    one at least is 1 if they were orthogonal to that.

    Returns:
        The counter's qubits, and the image of the equal sum of all strings. Its signs are those
        that the Dicke states acquire.
    """
    d = len(charge)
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
        state = builder.add(state, upper, first, [g // d for g in charge])
        counter = first + upper
    for site in rest:
        state = {s | bits_holding(label, site): a for s, a in state.items() for label in range(d)}
        state = builder.erase(builder.add(state, counter, site, charge), site)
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


def _measurement_vector(split: Split, node: np.ndarray) -> np.ndarray:
    """η for a real state, by the occupations of the blocks and of the single qudits."""
    d, L, N = split
    weights = measurement_weights(split) * math.exp(log_measurement_norm(split))
    blocks, singles = _dicke_rotation(d, L, node), _dicke_rotation(d, N, node)
    return (blocks * weights) @ singles[:, : len(weights)].T


def _dicke_rotation(d: int, m: int, node: np.ndarray) -> np.ndarray:
    """The rotation from label 0 to `node`, in their plane, on the Dicke states of m sites."""
    if not m:
        return np.ones((1, 1))
    axis = node[1:] / (np.linalg.norm(node[1:]) or 1)
    # A link takes one site out of a Dicke state. Its last row is for the level with label 0.
    source, weight = dicke_link(d, m, m)
    raising = np.zeros((source.shape[1],) * 2)
    for component, lowered, amplitude in zip(axis, source, weight, strict=False):
        raising[np.arange(len(raising)), lowered] += m * component * amplitude * weight[-1, lowered]
    return expm(math.acos(node[0]) * (raising - raising.T))


def _avoid_a_reflection(isometries: list[Columns]) -> None:
    """At most one isometry is square. If it is a reflection, change the first ring's sign."""
    matrices = [np.array([columns[value] for value in sorted(columns)]) for columns in isometries]
    if any(len(m) == len(m.T) and np.linalg.det(m) < 0 for m in matrices):
        for columns in isometries:
            for column in columns.values():
                column[0] *= -1


def _fourier(circuit: QuantumCircuit, qubits: Qubits) -> np.ndarray:
    """Make the qubits' readout a measurement of Σ_w e^(iφw) |w>, and return each value's φ.

    Qubit t is measured along the angle 2^t φ of the equator, which the qubits above it fix up to a
    half turn. The usual controlled phases would take two CX each. Reflections take one, and only
    list the angles in another order.
    """
    for t in reversed(range(len(qubits))):
        for above in reversed(range(t + 1, len(qubits))):
            _reflect(circuit, qubits[above], qubits[t], math.pi / 2 ** (above - t))
        circuit.h(qubits[t])
    angles = np.array([0, math.pi])
    for above in range(1, len(qubits)):
        angles = np.concatenate([angles, math.pi / 2**above - angles])
    return angles


def _reflect(circuit: QuantumCircuit, control: int, target: int, total: float) -> None:
    """If the control is 1, take the angle β on the target's equator to `total` − β."""
    circuit.rz(-total / 2, target)
    circuit.cx(control, target)
    circuit.rz(total / 2, target)


def _rings(d: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The moduli (rings, d), and their weights.

    Each level in turn takes a share u of the probability that is left, with density
    ∝ (1−u)^(later levels − 1).
    """
    rules = [roots_sh_jacobi(degree // 2 + 1, later, 1) for later in range(d - 1, 0, -1)]
    shares = np.array(list(product(*(points for points, _ in rules))))
    weights = np.prod(list(product(*(weights for _, weights in rules))), axis=1)
    ones = np.ones((len(shares), 1))
    left = np.cumprod(np.hstack([ones, 1 - shares]), axis=1)
    return np.sqrt(left * np.hstack([shares, ones])), weights / weights.sum()


def _rings_with_poles(degree: int, poles: int) -> tuple[np.ndarray, np.ndarray]:
    """`_rings` at d = 2, of which the first is a pole, and the last too if `poles` is 2.

    These are Radau's rule and Lobatto's.
    """
    inner = roots_sh_jacobi((degree - poles) // 2 + 1, 1 + poles, 2)[0]
    shares = np.concatenate([[0], inner, np.ones(poles - 1)])
    moments = 1 / np.arange(1, len(shares) + 1)
    weights = np.linalg.solve(np.vander(shares, increasing=True).T, moments)
    return np.sqrt(np.column_stack([shares, 1 - shares])), weights


@cache
def _charges(d: int, degree: int) -> tuple[tuple[int, ...], int]:
    """Integers g_a, and the fewest bits, for which a sum of `degree` of them tells its terms.

    Sums are modulo 2^bits. The mean over 2^bits angles φ then removes every monomial that
    independent phases would remove. Each g_a is a modulo d, so that a qudit is the low end of its
    own charge, and g_0 is 0.
    """
    terms = occupations(d, degree)
    bits = max(len(terms) - 1, d - 1).bit_length()
    while True:
        firsts, *others = (range(a, 2**bits, d) for a in range(1, d))
        for first in firsts:
            candidates = np.array(list(product([first], *others)))
            sums = np.sort(candidates @ terms.T % 2**bits, axis=1)
            if (distinct := np.diff(sums, axis=1).all(axis=1)).any():
                return (0, *candidates[distinct.argmax()].tolist()), bits
        bits += 1
