"""A round's circuits against the matrices that its settings define."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from qiskit import transpile
from qiskit.circuit.library import CCXGate, CXGate, UnitaryGate
from qiskit.quantum_info import Operator, Statevector, random_hermitian, random_unitary
from scipy.linalg import expm

import jaxqse as qse
from jaxqse.hardware._pulses import Fault
from jaxqse.hardware._synthesis import basis_change, in_basic_gates, state_preparation
from jaxqse.sequential.device._circuits import qiskit_circuits
from jaxqse.sequential.device._programs import programs_of
from tests.sequential.devices import distance, probabilities


def cx(circuit):
    assert set(circuit.count_ops()) <= {"cx", "rx", "ry", "rz"}
    return circuit.count_ops().get("cx", 0)


def round_circuits(settings, query, compiler=None):
    faults = [Fault()] * query.num_qubits
    if compiler is None:
        return qiskit_circuits(programs_of(settings, faults), query)
    programs = programs_of(settings, faults, compiler.known)
    return qiskit_circuits(programs, query, compiler.written, compiler.qubits)


def second_round(U, power=3):
    """Settings with a power above 1, had without a fit."""
    learner = qse.sequential.Learner(qse.sequential.Schedule(len(U), 100_000), guess=U)
    return [qse.sequential.Setting(power, 1, s.name, s._stage, s._place) for s in learner.ask()]


@pytest.mark.parametrize("d", [2, 4, 8])
def test_circuits_have_the_settings_probabilities(d):
    U = random_unitary(d, seed=1)
    chosen = second_round(random_unitary(d, seed=2).data, 40 if d < 8 else 3)[:: d * d - 3]
    circuits = round_circuits(chosen, UnitaryGate(U, label="U"))
    found = [Statevector(c.remove_final_measurements(False)).probabilities() for c in circuits]
    np.testing.assert_allclose(found, probabilities(chosen, U.data), atol=1e-11)
    assert [c.cregs[0].name for c in circuits] == [s.name for s in chosen]


def test_a_compiler_cannot_cancel_the_queries():
    U = random_unitary(2, seed=1)
    circuit = round_circuits(second_round(U.data)[:1], UnitaryGate(U))[0]
    assert transpile(circuit, basis_gates=["u"], optimization_level=3).count_ops()["u"] >= 6


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from([np.eye(2), np.eye(4), np.eye(8), CXGate(), CCXGate()]),
    st.integers(0, 13),
    st.integers(0, 1000),
)
def test_gates_close_to_simple_ones_are_not_rounded(simple, digits, seed):
    simple = Operator(simple).data
    matrix = simple @ expm(1j * 10.0**-digits * random_hermitian(len(simple), seed=seed).data)
    found = Operator(in_basic_gates(matrix)).data
    assert distance(found.ravel(), matrix.ravel() / len(matrix) ** 0.5) < 1e-10
    left = Operator(basis_change(matrix)).data @ matrix.conj().T
    assert np.abs(left - np.diag(np.diag(left))).max() < 1e-10
    assert distance(Statevector(state_preparation(matrix[:, 1])).data, matrix[:, 1]) < 1e-10


@pytest.mark.parametrize(("d", "most"), [(2, (0, 0, 0)), (4, (3, 2, 1)), (8, (20, 20, 3))])
def test_known_gates_take_few_cx(d, most):
    for seed in range(10):
        U = random_unitary(d, seed=seed).data
        counts = cx(in_basic_gates(U)), cx(basis_change(U)), cx(state_preparation(U[:, 0]))
        assert all(np.less_equal(counts, most)), counts
    assert cx(state_preparation(np.fft.fft(np.eye(d), norm="ortho")[:, 1])) == 0
