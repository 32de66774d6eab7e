"""Cirq's resets, controls and other objects that are more than a list of small gates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from jaxqse.inputs._arrays import as_array
from tests.inputs.sources import as_state

cirq = pytest.importorskip("cirq")
a, b = cirq.LineQubit.range(2)


def test_a_qutrit_that_is_back_in_0_may_be_reset():
    shift = cirq.XPowGate(dimension=3)(cirq.LineQid(0, 3))
    reset = cirq.reset(*shift.qubits)
    assert_allclose(as_state("U", cirq.Circuit([shift] * 3, reset, shift)), [0, 1, 0], atol=1e-12)
    with pytest.raises(ValueError, match=r"moment 2: .*reset"):
        as_state("U", cirq.Circuit([shift] * 2, reset))


def test_a_state_may_be_prepared_by_a_channel_or_as_a_product(U):
    assert_allclose(as_state("U", cirq.StatePreparationChannel(U[0])(a, b)), U[0], atol=1e-7)
    assert_allclose(as_state("U", cirq.KET_ONE(b) * cirq.KET_ZERO(a)), [0, 1, 0, 0])


def test_a_pauli_measurement_is_dropped_only_if_it_is_final():
    measure = cirq.measure_single_paulistring(cirq.X(a) * cirq.X(b))
    assert_allclose(as_state("U", cirq.Circuit(cirq.X(a), measure)), [0, 0, 1, 0])
    with pytest.raises(ValueError, match="after a measurement"):
        as_state("U", cirq.Circuit(measure, cirq.reset(a)))


def test_a_gate_under_many_controls_matches_cirqs_simulator(U):
    qubits = cirq.LineQubit.range(10)
    values = [(0, 1), 0, 1, 1, 0, 1, 1, 1]
    gate = cirq.MatrixGate(U)(b, a).controlled_by(*qubits[2:], control_values=values)
    circuit = cirq.Circuit([cirq.ry(1 + k / 7)(x) for k, x in enumerate(qubits)], gate)
    assert_allclose(as_state("U", circuit), circuit.final_state_vector(dtype=complex), atol=1e-12)


def test_sums_and_their_exponentials_give_their_matrices():
    total = cirq.X(a) * cirq.X(b) + 2 * cirq.Z(a) * cirq.Z(b)
    found = as_array("U", cirq.PauliSumExponential(total, 0.3))
    expected = expm(0.3j * total.matrix())
    assert_allclose(found, expected, atol=1e-12)
    assert_allclose(as_array("U", cirq.X + cirq.Z), [[1, 1], [1, -1]])
    assert_allclose(as_array("U", 0.5 * cirq.Z(a)), np.diag([0.5, -0.5]))
