"""An observable's or a projector's qubits are found by label, whichever way it is written."""

from functools import reduce

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxqse as qse
from jaxqse.inputs._arrays import labelled_state
from jaxqse.inputs._operators import SparseOperator, as_observable, as_projector
from jaxqse.protocol._state import StateEstimate

PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
KEY = jax.random.key(0)


def kron(letters):
    return reduce(np.kron, [PAULIS[letter] for letter in letters])


def dense(operator, d):
    if isinstance(operator, SparseOperator):
        rows, columns, values = (np.ravel(x) for x in operator)
        return sparse.coo_array((values, (rows, columns)), shape=(d, d)).toarray()
    return np.diag(operator) if operator.ndim == 1 else np.asarray(operator)


def exact(source, observable):
    """<ψ|O|ψ>, from what `estimate_state` and `expectation` make of their arguments."""
    state, register = labelled_state("source", source)
    state = np.asarray(state)
    matrix = dense(as_observable("observable", observable, len(state), register), len(state))
    return pytest.approx(np.vdot(state, matrix @ state).real, abs=1e-12)


def tape(qml, wires):
    """An entangled state that no exchange of wires leaves alone."""
    gates = [qml.Rot(0.3 + k, 0.9 - k / 2, k, wire) for k, wire in enumerate(wires)]
    return qml.tape.QuantumScript([*gates, qml.CRY(0.8, [wires[-1], wires[0]])])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.text("IXYZ", min_size=1, max_size=4), st.sampled_from(["", "+", "-"]))
def test_a_pauli_string_is_the_kronecker_product_of_its_letters(letters, sign):
    d = 2 ** len(letters)
    found = dense(as_observable("O", sign + letters, d), d)
    assert_array_equal(found, -kron(letters) if sign == "-" else kron(letters))


@pytest.mark.parametrize(
    ("text", "d", "message"),
    [("Z", 4, "2 are needed"), ("ZZ", 3, "not of qubits"), ("Z0 Z1", 4, "not a Pauli string")],
)
def test_a_pauli_string_that_does_not_fit_is_refused(text, d, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_observable("O", text, d)


def test_text_is_an_observable_and_a_projector_in_the_library():
    state, probe = np.array([0.6, 0, 0, 0.8j]), qse.Probe.analytic(4, 4000)
    result = qse.estimate_state(KEY, state, probe)
    assert_allclose(result.expectation("ZI"), result.expectation([1, 1, -1, -1]), atol=1e-15)
    assert result.expectation("XY")[0] == pytest.approx(0.96, abs=0.02)
    for good in ("1*", "2-3", "3"):
        amplitude = qse.estimate_amplitude(KEY, state, good, probe).amplitudes[0]
        assert amplitude == pytest.approx(0.8, abs=0.02)
    assert as_projector("projector", "1", 2).tolist() == [False, True]
    with pytest.raises(ValueError, match=r"^projector 4 is out of range"):
        qse.estimate_amplitude(KEY, state, "4", probe)


def test_a_large_sparse_observable_needs_no_dense_matrix(monkeypatch):
    d = 512
    rng = np.random.default_rng(0)
    states, errors = jax.device_put((rng.normal(size=(2, 2 * d)).view(complex), np.zeros(2)))
    result = StateEstimate(states, errors, qse.Probe.analytic(d, 10**5))
    matrix = kron("XYZIIXIIY") + np.diag(np.arange(d) % 3)
    expected = result.expectation(matrix)
    monkeypatch.setenv("JAXQSE_MEMORY_GB", "0.001")
    assert_allclose(result.expectation(sparse.csr_array(matrix)), expected, rtol=1e-12)
    assert_array_equal(dense(as_observable("O", "XYZIIXIIY", d), d), kron("XYZIIXIIY"))
    with pytest.raises(ValueError, match="not Hermitian"):
        result.expectation(sparse.eye_array(d, k=1))


@pytest.mark.parametrize("wires", [("a", "b"), (1, 2)])
def test_labels_reach_a_result_through_jit_and_vmap(qml, wires):
    a, b = wires
    circuit, probe = qml.tape.QuantumScript([qml.X(a), qml.H(b)]), qse.Probe.analytic(4, 4000)
    result = qse.estimate_state(KEY, circuit, probe)
    batch = jax.vmap(jax.jit(lambda x: x))(jax.tree.map(lambda x: x[None], result))
    for observable in (qml.X(b) @ qml.Z(a), qml.Z(a) @ qml.X(b)):
        assert result.expectation(observable)[0] == pytest.approx(-1, abs=0.01)
    found = jax.vmap(lambda one: one.expectation(qml.X(b) @ qml.Z(a)))(batch)
    assert found[0, 0] == pytest.approx(-1, abs=0.01)
    good = qml.Projector([0, 1], [b, a])
    amplitude = qse.estimate_amplitude(KEY, circuit, good, probe).amplitudes[0]
    assert amplitude == pytest.approx(0.5**0.5, abs=0.02)


@pytest.mark.parametrize("wires", [("c", "a", "b"), (2, 0, 1), (5, 1, 3)])
def test_pennylanes_observables_match_its_simulator(qml, U, wires):
    a, b, c = wires
    circuit, H = tape(qml, wires), U + U.conj().T
    for observable in (
        qml.Y(c),
        qml.X(c) @ qml.Y(a),
        qml.Hamiltonian([0.5, 2, 1], [qml.Z(c), qml.Y(b) @ qml.X(a), qml.I(b)]),
        qml.Hermitian(H, [c, a]),
        qml.Hermitian(H, [c, a]) @ qml.X(b) + 3 * qml.Hadamard(b),
        qml.SparseHamiltonian(sparse.csr_matrix(H), [c, b]),
        qml.Projector(U[0], [b, a]),
    ):
        measured = circuit.copy(measurements=[qml.expval(observable)])
        assert exact(circuit, observable) == qml.device("default.qubit").execute(measured)


def test_cirqs_observables_match_its_simulator(cirq):
    qubits = a, b, c = cirq.LineQubit(3), cirq.GridQubit(0, 1), cirq.NamedQubit("c")
    circuit = cirq.testing.random_circuit(qubits, 6, 1, random_state=1)
    circuit.append(cirq.PhasedXPowGate(phase_exponent=0.3, exponent=0.4).on_each(qubits))
    state = circuit.final_state_vector(dtype=complex)
    place = {qubit: index for index, qubit in enumerate(sorted(qubits))}
    projector = cirq.ProjectorString({c: 1, a: 0})
    for observable in (
        2 * cirq.Z(a) * cirq.X(b),
        cirq.Y(c),
        cirq.X(c) * cirq.Y(a) - 0.3 * cirq.Z(b) + 2,
        projector,
        cirq.ProjectorSum.from_projector_strings([projector, cirq.ProjectorString({b: 1}, 0.5)]),
    ):
        assert exact(circuit, observable) == observable.expectation_from_state_vector(state, place)
    hadamard = (cirq.X(b) + cirq.Z(b)) / 2**0.5
    assert exact(circuit, cirq.H(b)) == hadamard.expectation_from_state_vector(state, place)


def test_qiskits_observables_match_its_simulator(qiskit):
    info = qiskit.quantum_info
    circuit = pytest.importorskip("qiskit.circuit.random").random_circuit(3, 5, seed=2)
    total = info.SparsePauliOp(["XYI", "IZY"], [2, -1])
    for observable in (info.Pauli("-YIZ"), total, info.Operator(total)):
        expected = info.Statevector(circuit).expectation_value(observable).real
        assert exact(circuit, observable) == expected
    assert exact(circuit, info.SparseObservable(total)) == expected
    assert exact(circuit, "XYI") == info.Statevector(circuit).expectation_value(total.paulis[0])


def test_qubits_with_the_same_number_match_across_frameworks(qiskit, cirq, qml):
    circuit = qiskit.QuantumCircuit(2)
    circuit.x(0)
    assert exact(circuit, qml.Z(0)) == exact(circuit, cirq.Z(cirq.LineQubit(0))).expected == -1
    flipped = qml.X(0) @ qml.I(1)
    with pytest.warns(UserWarning, match="order qubits oppositely"):
        assert exact(flipped, qiskit.quantum_info.Pauli("IZ")) == -1


def test_an_idle_qubit_of_a_wide_register_counts_as_0(qiskit, qml):
    circuit, Op = qiskit.QuantumCircuit(100), qiskit.quantum_info.SparsePauliOp
    circuit.x(40)
    circuit.h(7)
    terms = [("ZX", [40, 7], 1), ("ZZ", [40, 99], 10), ("XZ", [3, 40], 100)]
    with pytest.warns(UserWarning, match="in use are kept"):
        assert exact(circuit, Op.from_sparse_list(terms, 100)) == -11
    with pytest.warns(UserWarning, match="in use are kept|oppositely"):
        assert exact(circuit, qml.Projector([0, 1], [3, 40])) == 1
    with pytest.warns(UserWarning, match="kept"), pytest.raises(ValueError, match="has 100"):
        exact(circuit, Op("ZX"))


def test_an_observable_that_cannot_be_matched_is_refused(qiskit, cirq, qml):
    named, vector = tape(qml, "ab"), np.eye(4)[1]
    qutrit = cirq.LineQid(0, 3)
    for source, observable, message in [
        (named, qml.Z("c"), "acts on 'c', but the circuit's labels are 'a', 'b'"),
        (named, qiskit.quantum_info.Pauli("ZX"), "acts on 1, 0, but"),
        (vector, qml.X("b") @ qml.Z("a"), "order in an array is not known"),
        (vector, qml.X(2) @ qml.Z(1), "order in an array is not known"),
        (vector, cirq.Z(cirq.LineQubit(1)), "as an array, no labels"),
        (qml.TShift(0), qml.Z(0), "to have 2 levels, but it has 3"),
        (cirq.XPowGate(dimension=3)(qutrit), cirq.Z(cirq.LineQubit(0)), "circuit's labels"),
        (named, 1j * qml.Z("a"), "not Hermitian"),
    ]:
        with pytest.raises(ValueError, match=message):
            exact(source, observable)


def test_a_list_of_circuits_gives_each_ones_state(qml):
    circuits = [qml.X("a") @ qml.I("b"), qml.I("a") @ qml.X("b")]
    states, register = labelled_state("source", circuits)
    assert_array_equal(states, np.eye(4)[[2, 1]])
    assert_array_equal(as_observable("O", qml.Z("b"), 4, register), kron("IZ"))
    _, register = labelled_state("source", [circuits[0], qml.X("b") @ qml.I("a")])
    with pytest.raises(ValueError, match="not the same in each circuit"):
        as_observable("O", qml.Z("b"), 4, register)


def test_a_frameworks_state_stands_for_the_projector_on_it(qiskit, qutip):
    for ket in (qiskit.quantum_info.Statevector([0.6, 0.8]), qutip.Qobj([0.6, 0.8])):
        assert_allclose(as_observable("O", ket, 2), [[0.36, 0.48], [0.48, 0.64]])
        assert_allclose(as_projector("P", ket, 2), [[0.36, 0.48], [0.48, 0.64]])
