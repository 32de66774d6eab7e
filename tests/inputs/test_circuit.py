"""Resets, controls and wide registers, which are the same for every framework."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqse import LimitError
from jaxqse.inputs._register import Register, qiskit_register
from jaxqse.inputs.frameworks._recorder import Recorder

X, H = np.array([[0, 1], [1, 0]]), np.array([[1, 1], [1, -1]]) / 2**0.5


def circuit(qubits, *steps):
    """Steps such as (H, 0), (X, 1, 0) for a CNOT onto qubit 1, and ("reset", 0); one to a line."""
    recorder = Recorder("file", qiskit_register(qubits), "line {}".format)
    for line, (action, qubit, *controls) in enumerate(steps, 1):
        recorder.position = line
        if isinstance(action, str):
            getattr(recorder, action)([qubit])
        else:
            recorder.gate("g", action.copy, [qubit], [(control, 1) for control in controls])
    return recorder.circuit()


def test_a_qubit_that_is_back_in_0_may_be_measured_reset_and_used_again():
    steps = (H, 0), (X, 1, 0), (X, 1, 0), ("measure", 1), ("reset", 1), (X, 1)
    assert_allclose(circuit(2, *steps).state(), np.array([0, 0, 1, 1]) / 2**0.5)


def test_a_reset_of_a_qubit_outside_0_is_refused_with_its_place():
    with pytest.raises(ValueError, match=r"line 3: .*reset \(of qubit 1\).*probability 0\.5,"):
        circuit(2, (H, 0), (X, 1, 0), ("reset", 1), (H, 0)).state()


def test_a_reset_forgives_only_rounding():
    def tilted(angle):
        return circuit(1, (np.cos(angle) * np.eye(2) + 1j * np.sin(angle) * X, 0), ("reset", 0))

    assert_allclose(tilted(3e-6).state(), [1, 0], rtol=1e-15)
    with pytest.raises(ValueError, match="probability 1e-08"):
        tilted(1e-4).state()


def test_a_reset_is_judged_for_the_column_asked_for_and_leaves_no_matrix():
    flipped = circuit(1, (X, 0), ("reset", 0))
    assert_allclose(flipped.state(1), [1, 0])
    with pytest.raises(ValueError, match="starts from basis state 1"):
        circuit(1, (X, 0), (X, 0), ("reset", 0)).state(1)
    with pytest.raises(ValueError, match=r"line 2: .*has no matrix"):
        flipped.matrix()


def test_a_reset_before_any_gate_is_left_out_with_a_warning_where_that_matters():
    cleared = circuit(2, ("reset", 0), (H, 0))
    assert_allclose(cleared.matrix(), np.kron(np.eye(2), H))
    with pytest.warns(UserWarning, match="starts by resetting qubit 0"):
        assert_allclose(cleared.state(1), np.kron([1, 0], H[1]))


def test_a_control_may_be_any_level_of_a_qudit(U):
    recorder = Recorder("file", Register("cirq", tuple("abcd"), (2, 3, 2, 5)), "line {}".format)
    recorder.gate("g", U.copy, ["c", "a"], [("d", 4), ("b", 1)])
    expected = np.eye(60, dtype=complex).reshape(2, 3, 2, 5, 2, 3, 2, 5)
    expected[:, 1, :, 4, :, 1, :, 4] = U.reshape(2, 2, 2, 2).transpose(1, 0, 3, 2)
    assert_allclose(recorder.circuit().matrix(), expected.reshape(60, 60))


def test_many_controls_need_no_large_matrix():
    steps = [(X, k) for k in range(14)] + [(H, 14, *range(14)), (X, 0)]
    assert np.flatnonzero(circuit(15, *steps).state()).tolist() == [2**14 - 2, 2**15 - 2]


def test_a_bad_gate_is_refused_with_its_place():
    with pytest.raises(ValueError, match="file, line 2: gate g is not finite"):
        circuit(1, (X, 0), (X * np.nan, 0)).state()


def test_a_gate_too_large_for_memory_is_a_limit_error(monkeypatch):
    monkeypatch.setenv("JAXQSE_MEMORY_GB", "0.01")
    recorder = Recorder("file", qiskit_register(9), "line {}".format)
    recorder.gate("g", lambda: np.eye(2**9), range(9))
    with pytest.raises(LimitError, match=r"file, line 0: gate g needs .* past the limit"):
        recorder.circuit().state()


def test_a_register_too_wide_to_simulate_keeps_the_qubits_in_use():
    with pytest.warns(UserWarning, match="3 in use are kept: qubit 20, qubit 5, qubit 3,"):
        cut = circuit(27, ("reset", 9), (X, 20), (H, 3), ("measure", 5))
    assert_allclose(cut.state(), np.kron([0, 0, 1, 0], H[0]))
    assert "qubit 20, qubit 5, qubit 3" in cut.register.order
    with pytest.warns(UserWarning, match="1 in use are kept: qubit 7,"):
        assert circuit(99, (X, 7), *[("measure", k) for k in range(99)]).d == 2


def test_the_memory_limit_never_changes_a_dimension_in_silence(monkeypatch):
    assert circuit(26, (X, 0)).d == 2**26
    monkeypatch.setenv("JAXQSE_MEMORY_GB", "0.01")
    with pytest.raises(ValueError, match=r"has 20 qubits.*past the limit"):
        circuit(20, (X, 0))
    monkeypatch.setenv("JAXQSE_MEMORY_GB", "16")
    with pytest.warns(UserWarning, match="all its 27 qubits.*only qubit 0 would be kept"):
        assert circuit(27, (X, 0)).d == 2**27
