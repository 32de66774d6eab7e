"""The public functions, and their limits. They import Qiskit only when they are called."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqse._core._checks import random_key
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._tracing import require_concrete
from jaxqse.circuits._description import Description
from jaxqse.hardware import require_qiskit
from jaxqse.inference._decoded import DecodedCounts
from jaxqse.network._bond_basis import bond_size, uncountable
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.probe._split import Split

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

# Gates are made one by one in Python, and this many take minutes.
MOST_PROBE_GATES = 10**6
# The largest N + L of an experiment, for each d. One more would about double its outcomes.
# At d = 8 the smallest measurement with a block has over 10⁵ outcomes.
MOST_SITES = {2: 62, 4: 5}


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """One run of the protocol as a circuit, from `experiment`, and the key to its counts.

    Attributes:
        circuit: the probe, the n queries, the measurement and the readout.
        two_qubit_gates: how many CX and CZ gates the circuit has, outside U.
    """

    circuit: "QuantumCircuit"
    two_qubit_gates: int
    _description: Description

    @property
    def probe(self) -> Probe:
        """The probe that the circuit prepares."""
        return self._description.probe

    @property
    def width(self) -> int:
        """The number of qubits."""
        return self.circuit.num_qubits

    @property
    def depth(self) -> int:
        """The number of layers of gates, in which U and the readout count as one each."""
        return self.circuit.depth()

    def decode(self, counts: Any) -> DecodedCounts:
        """Turn what a device or a simulator reported into estimates, for `combine`.

        The classical register's name is a fingerprint of the experiment, so counts that carry
        another name are refused. A plain dictionary carries none, and only its width is checked.

        Args:
            counts: Qiskit's counts, a backend's or a sampler's result, a list of bit strings, or
                the path of a JSON file of any of these. Bit 0 is the rightmost.

        Returns:
            How often each outcome occurred, and the estimate that it stands for.

        >>> e = qse.circuits.experiment(qse.Probe.optimal(2, 2), np.eye(2))
        >>> e.decode({"010": 7, "100": 3})
        DecodedCounts(d=2, queries=2, shots=10, inconclusive=0, outcomes=8)
        """
        return self._description.decode(counts)

    def __repr__(self) -> str:
        return (
            f"Experiment(d={self.probe.d}, queries={self.probe.queries}, width={self.width}, "
            f"depth={self.depth}, two_qubit_gates={self.two_qubit_gates})"
        )


def probe_circuit(probe: Probe) -> "QuantumCircuit":
    """A Qiskit circuit that prepares the probe from |0…0>, in polynomially many gates at fixed d.

    The n qudits are on the lowest n log₂d qubits, the first qudit on the highest of them. Any
    further qubits are helpers, which end in |0>; there are none at d = 2. So the circuit's state
    vector begins with `network.probe_mps(probe).to_vector()`.

    Args:
        probe: any probe whose d is a power of two.

    Returns:
        The circuit, with no measurement.

    >>> circuit = qse.circuits.probe_circuit(qse.Probe.optimal(2, 4))
    >>> circuit.num_qubits, circuit.num_nonlocal_gates()
    (4, 7)
    """
    split, coefficients = buildable_probe(probe)
    from jaxqse.circuits._preparation import preparation

    circuit = preparation(split, coefficients)
    circuit.name = "probe"
    return circuit


def experiment(probe: Probe, U: Any, twirl: Any = None, *, column: int | None = None) -> Experiment:
    """One run of the protocol as a Qiskit circuit, which only calls U forwards.

    The measurement has finitely many outcomes. For every U, their mean infidelity is exactly
    `probe.infidelity()`.

    Args:
        probe: at d = 2, of up to 62 queries; at d = 4, with L + N ≤ 5.
        U: a gate or a circuit, which stands for the state that it prepares from |0…0>, or a
            matrix, which stands for its last column. Each query is one instruction, labelled "U"
            unless the gate has a label. Aer finds a labelled gate's errors by the label alone, so
            a standard gate without one gets a warning that says how to choose.
        twirl: a JAX key, which draws one random rotation of the set of outcomes. Over many keys,
            with one shot for each, the error has exactly the law of `error_distribution`. The
            shots of one circuit share its rotation, and still have finitely many outcomes.
        column: estimate the image of this basis state instead.

    Returns:
        The circuit and its size, with `decode` for its counts.

    >>> e = qse.circuits.experiment(qse.Probe.optimal(2, 2), np.eye(2))
    >>> e.width, e.two_qubit_gates
    (3, 5)
    """
    split, coefficients = buildable_probe(probe, measured=True)
    from jaxqse.circuits._assembly import assemble_experiment
    from jaxqse.hardware._query import as_query

    query = as_query(U, column, partial(_check_dimension, split.d))
    require_concrete("twirl cannot be traced; build each circuit outside jax.jit and vmap", twirl)
    key = None if twirl is None else random_key(twirl)
    circuit, description, gates = assemble_experiment(probe, coefficients, query, key)
    return Experiment(circuit, gates, description)


def buildable_probe(probe: Any, measured: bool = False) -> tuple[Split, np.ndarray]:
    """The split and the unit float64 coefficients of a probe that gates can prepare, or measure."""
    d, L, N = split = check_probe(probe).split
    require_concrete(
        "a circuit holds plain numbers; build it outside jax.jit, grad and vmap", probe
    )
    if d & (d - 1):
        raise InputError(
            f"circuits act on qubits, so d must be a power of two, and it is {d}; embed U in "
            f"dimension {2 ** d.bit_length()}, or simulate the protocol with estimate_state"
        )
    if measured:
        _check_measurable(split)
    if uncountable(d, L) or _probe_gates(split) > MOST_PROBE_GATES:
        raise LimitError(
            f"the probe for d = {d}, L = {L:,}, N = {N:,} is past the limit of about "
            f"{MOST_PROBE_GATES:,} gates; use fewer queries or a smaller d"
        )
    require_qiskit("building a circuit")
    coefficients = np.asarray(probe.coefficients, np.float64)
    return split, coefficients / np.linalg.norm(coefficients)


def _check_dimension(d: int, found: int) -> None:
    """Refuse a U whose dimension is not the probe's."""
    if found != d:
        qubits = f"acts on {found.bit_length() - 1} qubit(s), so it " * (found.bit_count() == 1)
        raise InputError(
            f"U {qubits}has dimension {found:,}, but the probe is for d = {d}; give a U on "
            f"{d.bit_length() - 1} qubit(s), or a probe of U's dimension"
        )


def is_measurable(split: Split) -> bool:
    """Whether a split's measurement has few enough outcomes to compile."""
    return MOST_SITES.get(split.d, 0) >= split.N + split.L


def _check_measurable(split: Split) -> None:
    d, L, N = split
    if d not in MOST_SITES:
        raise LimitError(
            f"d = {d} is past the limit of an experiment, whose U acts on one qubit or two "
            "(d = 2 or 4); probe_circuit and estimate_state take a larger d"
        )
    if not is_measurable(split):
        raise LimitError(
            f"{split.queries:,} queries with L = {L:,} and N = {N:,} are past the limit of an "
            f"experiment at d = {d}, which is L + N ≤ {MOST_SITES[d]}; use fewer queries in a "
            "shot, and more shots"
        )


def _probe_gates(split: Split) -> int:
    """Roughly: a rotation for each site, occupation and level, and the blocks' antisymmetry."""
    d, L, N = split
    if not L:
        return N * d.bit_length()
    return 2 * (L + N) * bond_size(d, L) * d + 2 * L * d**3
