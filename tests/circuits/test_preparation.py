import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from qiskit import transpile
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector

import jaxqse as qse
from jaxqse.circuits import probe_circuit
from tests.circuits.simulators import sparse_state


def splits(d, queries):
    return [(d, L, n - (d - 1) * L) for n in queries for L in range(n // d + 1)]


def signed_probe(split):
    return qse.Probe(*split, np.random.default_rng(split).normal(size=split[1] + 1))


def distance_from_the_mps(probe):
    """In the 2-norm, with the global phase, and counting any helper qubit that is not in |0>."""
    strings, amplitudes = sparse_state(probe_circuit(probe))
    difference = np.array(qse.network.probe_mps(probe).to_vector(), complex)
    clean = strings < len(difference)
    difference[strings[clean]] -= amplitudes[clean]
    return np.hypot(np.linalg.norm(difference), np.linalg.norm(amplitudes[~clean]))


@pytest.mark.parametrize("seed", range(3))
def test_the_sparse_simulator_agrees_with_qiskits(seed):
    circuit = random_circuit(5, 8, max_operands=3, seed=seed)
    strings, amplitudes = sparse_state(circuit)
    dense = np.zeros(32, complex)
    dense[strings] = amplitudes
    np.testing.assert_allclose(dense, Statevector(circuit).data, atol=1e-13)


@pytest.mark.parametrize("split", splits(2, [*range(1, 10), 12, 16]) + splits(4, range(1, 10)))
def test_the_circuit_prepares_the_mps_for_signed_coefficients(split):
    assert distance_from_the_mps(signed_probe(split)) < 1e-10


@given(st.sampled_from([(2, 3, 4), (4, 1, 2)]), st.data())
def test_coefficients_may_be_zero_or_tiny(split, data):
    entry = st.sampled_from([0.0, 1e-200, -1e-9, 1.0, -1.0, 0.3])
    f = data.draw(st.lists(entry, min_size=split[1] + 1, max_size=split[1] + 1).filter(any))
    assert distance_from_the_mps(qse.Probe(*split, f)) < 1e-10


def test_a_block_at_d_8_has_the_amplitudes_of_the_mps():
    probe = qse.Probe(8, 1, 1, [0.6, -0.8])
    strings, amplitudes = sparse_state(probe_circuit(probe))
    assert strings.max() < 8**8
    chosen = np.random.default_rng(0).choice(len(strings), 2000)
    rows = np.ones((len(chosen), 1))
    for site, A in enumerate(qse.network.probe_mps(probe).tensors()):
        levels = strings[chosen] >> 3 * (7 - site) & 7
        rows = np.einsum("si,isj->sj", rows, np.asarray(A)[:, levels])
    np.testing.assert_allclose(amplitudes[chosen], rows[:, 0], atol=1e-13)
    assert len(strings) == 40320  # every order of the 8 levels


def test_twelve_queries_take_a_thirtieth_of_the_gates_of_a_dense_preparation():
    circuit = transpile(probe_circuit(qse.Probe.optimal(2, 12)), basis_gates=["u", "cx"])
    assert circuit.num_qubits == 12
    assert circuit.count_ops()["cx"] <= 4083 / 30


def test_gates_grow_as_the_square_of_n_for_qubits():
    assert probe_circuit(qse.Probe.optimal(2, 64)).num_nonlocal_gates() < 1.25 * 64**2


def test_plain_copies_need_no_two_qubit_gate_at_any_d():
    assert probe_circuit(qse.Probe(2**20, 0, 3, [1.0])).count_ops() == {"x": 60}


@pytest.mark.parametrize(
    ("probe", "message"),
    [
        (qse.Probe.analytic(3, 6), "power of two, and it is 3; embed U in dimension 4"),
        (qse.Probe.analytic(2, 10**4), "past the limit"),
        (qse.Probe(2**20, 1, 1, [1, 1]), "past the limit"),
    ],
)
def test_a_probe_that_cannot_be_built_is_refused(probe, message):
    with pytest.raises(ValueError, match=message):
        probe_circuit(probe)


def test_a_traced_probe_is_refused():
    with pytest.raises(TypeError, match=r"outside jax\.jit"):
        jax.jit(probe_circuit)(qse.Probe.optimal(2, 2))
