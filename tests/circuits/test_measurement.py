import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given, strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from scipy.stats import special_ortho_group

import jaxqse as qse
from jaxqse.circuits._builder import Builder, bits_holding
from jaxqse.circuits._isometry import apply_isometries
from jaxqse.circuits._measurement import measurement
from tests.circuits.simulators import probabilities
from tests.circuits.test_preparation import signed_probe, splits


def overlap(split, node, state):
    """<η_V|state> on the n qudits, for a unitary V whose last column is the node."""
    V = np.linalg.qr(node[:, None], mode="complete")[0][:, ::-1]
    for _ in range(split.queries):
        state = (V.conj().T @ state.reshape(split.d, -1)).T
    return np.asarray(qse.network.measurement_mps(signed_probe(split)).to_vector()) @ state.ravel()


@pytest.mark.parametrize("split", [*splits(2, range(1, 9)), (2, 4, 5), (4, 0, 2), (4, 1, 1)])
def test_any_state_gives_each_outcome_with_the_probability_of_eta(split):
    """A random state lies mostly outside the probe's space, so this tests the flags too."""
    split = qse.Split(*split)
    gates, readout, nodes, weights = measurement(split)
    state = np.random.default_rng(1).normal(size=(split.d**split.queries, 2)) @ [1, 1j]
    state /= np.linalg.norm(state)
    circuit = QuantumCircuit(gates.num_qubits, gates.num_qubits)
    circuit.initialize(state, range(len(state).bit_length() - 1))
    circuit.compose(gates, inplace=True)
    circuit.measure(readout, circuit.clbits)
    chosen = range(0, len(nodes), 1 + len(nodes) // 16 * 2)
    expected = [weights[j] * abs(overlap(split, nodes[j], state)) ** 2 for j in chosen]
    np.testing.assert_allclose(probabilities(circuit)[chosen], expected, atol=1e-12)


@pytest.mark.parametrize(
    "split", [(2, 1, 1), (2, 1, 2), (2, 2, 2), (2, 3, 3), (2, 2, 5), (4, 1, 1)]
)
def test_the_outcomes_average_polynomials_as_all_states_do(split):
    d, L, N = split
    _, _, nodes, weights = measurement(qse.Split(*split))
    # The frame potential reaches its least value only for an exact cubature.
    potential = weights @ np.abs(nodes @ nodes.conj().T) ** (2 * (N + L + 1)) @ weights
    assert potential == pytest.approx(1 / math.comb(N + L + d, d - 1), rel=1e-12)


@given(st.dictionaries(st.integers(0, 15), st.sampled_from([0, math.pi, 0.4, -2.2]), min_size=1))
def test_a_multiplexed_rotation_has_its_angle_on_each_pattern(table):
    builder = Builder(5)
    builder.rotate(4, table)
    matrix = Operator(builder.circuit).data
    for pattern, angle in table.items():
        column = matrix[[pattern, pattern + 16], pattern]
        np.testing.assert_allclose(column, [math.cos(angle / 2), math.sin(angle / 2)], atol=1e-12)


@given(st.lists(st.sets(st.integers(0, 7), min_size=1), min_size=2, max_size=2), st.integers(0, 99))
def test_isometries_are_applied_up_to_a_sign_for_each_output(inputs, seed):
    matrices = special_ortho_group.rvs(8, size=2, random_state=seed)
    builder = Builder(4)
    columns = {8 * c: {j: matrices[c][:, j] for j in inputs[c]} for c in (0, 1)}
    apply_isometries(builder, range(3), columns)
    built = Operator(builder.circuit).data
    ratios = [
        built[8 * c : 8 * c + 8, 8 * c + bits_holding(j, range(3))] / matrices[c][:, j]
        for c, j in product((0, 1), range(8))
        if j in inputs[c]
    ]
    np.testing.assert_allclose(ratios, [np.sign(ratios[0].real)] * len(ratios), atol=1e-8)
