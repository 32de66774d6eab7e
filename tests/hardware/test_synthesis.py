import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from qiskit.quantum_info import Operator, Pauli
from scipy.linalg import expm
from scipy.stats import unitary_group

from jaxqse.hardware._synthesis import in_basic_gates

# Qiskit rounds a gate that is near one of a few special ones, where these meet.
ANGLES = st.builds(
    lambda special, offset: special * np.pi / 8 + offset,
    st.integers(-2, 2),
    st.sampled_from([0, 1e-13, 1e-11, -1e-9, 1e-7, -1e-5, 1e-3, 0.3]),
)


@settings(max_examples=200)
@given(st.tuples(ANGLES, ANGLES, ANGLES), st.integers(0, 99), st.booleans())
def test_a_gate_near_a_special_one_is_not_rounded_to_it(angles, seed, dressed):
    matrix = expm(
        1j * sum(x * Pauli(2 * p).to_matrix() for x, p in zip(angles, "XYZ", strict=True))
    )
    if dressed:
        a, b, c, d = unitary_group.rvs(2, 4, random_state=seed)
        matrix = np.kron(a, b) @ matrix @ np.kron(c, d)
    circuit = in_basic_gates(matrix)
    np.testing.assert_allclose(Operator(circuit).data, matrix, rtol=0, atol=1e-11)
    assert circuit.num_nonlocal_gates() <= 3


@pytest.mark.parametrize(("angle", "gates"), [(0, 0), (1e-5, 2), (np.pi, 1), (np.pi - 1e-5, 2)])
def test_a_controlled_phase_takes_the_fewest_gates(angle, gates):
    matrix = np.diag(np.exp([0, 0, 0, 1j * angle]))
    circuit = in_basic_gates(matrix)
    np.testing.assert_allclose(Operator(circuit).data, matrix, rtol=0, atol=1e-12)
    assert circuit.num_nonlocal_gates() == gates
