"""What can become a circuit."""

from typing import Any

import numpy as np

from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._tracing import require_concrete
from jaxqse.hardware import require_qiskit
from jaxqse.network._bond_basis import bond_size, uncountable
from jaxqse.probe._probe import check_probe
from jaxqse.probe._split import Split

# Gates are made one by one in Python, and this many take minutes.
MOST_PROBE_GATES = 10**6
# The largest N + L of an experiment, for each d. One more would about double its outcomes.
# At d = 8 the smallest measurement with a block has over 10⁵ outcomes.
MOST_SITES = {2: 62, 4: 5}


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


def check_dimension(d: int, found: int) -> None:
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
