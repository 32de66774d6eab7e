"""Channels, `keep` and labelled arrays find their qubits by label, as observables do."""

import copy
import itertools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import unitary_group

import jaxqse as qse
from jaxqse.channels._channel import as_channel
from jaxqse.estimates._estimate import reduced_state
from jaxqse.inputs._arrays import labelled_state
from jaxqse.inputs._operators import as_observable

cirq = pytest.importorskip("cirq")
qml = pytest.importorskip("pennylane")
qiskit = pytest.importorskip("qiskit")
info = pytest.importorskip("qiskit.quantum_info")
qasm2 = pytest.importorskip("qiskit.qasm2")

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*order qubits oppositely")

KEY = jax.random.key(0)
SHORT, LONG = qse.Probe.optimal(4, 3), qse.Probe.optimal(4, 400)
Q = cirq.LineQubit.range(3)
A, B = cirq.NamedQubit("a"), cirq.NamedQubit("b")
DAMP = cirq.amplitude_damp(1 - np.exp(-0.2))
X_ON_0 = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; x q[0];'


@pytest.fixture
def x_on_0():
    return qasm2.loads(X_ON_0)


@pytest.fixture
def loaded(read):
    return read(X_ON_0, ".qasm")


def populations(source, keep, **options):
    combined = qse.combine(qse.estimate_state(KEY, source, LONG, shots=6))
    return pytest.approx(np.diag(combined.density_matrix(keep, **options)).real, abs=0.02)


def mean(source, observable):
    result = qse.estimate_state(KEY, source, LONG, shots=6)
    return pytest.approx(float(result.expectation(observable)[0]), abs=0.1)


def infidelity(noise, U):
    return float(qse.noisy_performance(SHORT, noise, U).infidelity)


class Problem:
    """A random circuit, channel and observable on qubits 0, …, n − 1, in each framework.

    Every part names its qubits in a random order, and PennyLane's device lists them in another.
    """

    def __init__(self, seed, n):
        rng = np.random.default_rng(seed)

        def some(count):
            return rng.permutation(n)[:count].tolist()

        self.n, self.wires, self.keep = n, some(n), some(rng.integers(1, n + 1))
        self.gates = [(unitary_group.rvs(4, random_state=rng), some(2)) for _ in range(3)]
        self.noisy, self.observed = some(rng.integers(1, 3)), some(rng.integers(1, n + 1))
        size = 2 ** len(self.noisy)
        self.K = unitary_group.rvs(2 * size, random_state=rng)[:, :size].reshape(2, size, size)
        H = unitary_group.rvs(2 ** len(self.observed), random_state=rng)
        self.H = H + H.conj().T
        self.terms = [
            (rng.normal(), "".join(rng.choice(list("XYZ"), len(self.observed)))) for _ in range(2)
        ]

    def whole(self, matrix, qubits):
        """The oracle: a matrix on some qubits as one on all, with qubit 0 on the left."""
        order = np.argsort(qubits + [q for q in range(self.n) if q not in qubits])
        tensor = np.kron(matrix, np.eye(2 ** (self.n - len(qubits)))).reshape((2,) * 2 * self.n)
        return tensor.transpose(*order, *(order + self.n)).reshape(2**self.n, -1)

    def unitary(self):
        return np.linalg.multi_dot([self.whole(*gate) for gate in self.gates[::-1]])

    def kraus(self):
        return np.array([self.whole(K, self.noisy) for K in self.K])

    def circuits(self):
        circuit = qiskit.QuantumCircuit(self.n)
        for matrix, qubits in self.gates:
            circuit.unitary(matrix, qubits[::-1])
        operations = [cirq.MatrixGate(U).on(*(Q[q] for q in qubits)) for U, qubits in self.gates]

        @qml.qnode(qml.device("default.qubit", wires=self.wires))
        def node():
            for gate in self.gates:
                qml.QubitUnitary(*gate)
            return qml.state()

        return circuit, cirq.Circuit(cirq.I.on_each(Q[: self.n]), operations), node

    def on_all_of_qiskits(self, matrix, qubits):
        return info.Operator(np.eye(2**self.n)).compose(info.Operator(matrix), qubits[::-1])

    def channels(self):
        operation = cirq.KrausChannel(list(self.K)).on(*(Q[q] for q in self.noisy))
        return (
            info.Kraus([self.on_all_of_qiskits(K, self.noisy).data for K in self.K]),
            operation,
            qse.Channel(qml.QubitChannel(list(self.K), self.noisy)),
        )

    def observables(self):
        """Pairs of an observable and the oracle's matrix for it."""
        on, paulis = self.observed, {"X": cirq.X, "Y": cirq.Y, "Z": cirq.Z}
        total = sum(c * cirq.unitary(cirq.DensePauliString(word)) for c, word in self.terms)
        sums = (
            info.SparsePauliOp.from_sparse_list([(w, on, c) for c, w in self.terms], self.n),
            sum(
                cirq.PauliString(c, {Q[q]: paulis[x] for q, x in zip(on, w, strict=True)})
                for c, w in self.terms
            ),
        )
        matrices = self.on_all_of_qiskits(self.H, on), qml.Hermitian(self.H, on)
        return [(x, self.whole(total, on)) for x in sums] + [
            (x, self.whole(self.H, on)) for x in matrices
        ]


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1))
def test_every_mixture_of_frameworks_gives_the_same_physics(seed):
    problem = Problem(seed, 3)
    truth, circuits = problem.unitary()[:, 0], problem.circuits()
    images, channels, observables = (
        problem.kraus() @ truth,
        problem.channels(),
        problem.observables(),
    )
    from_qiskit = circuits[0], info.Statevector(circuits[0]), qse.logical_state(circuits[0])
    for place, source in enumerate([*from_qiskit, *circuits[1:]]):
        state, register = labelled_state("source", source)
        noisy = [np.asarray(as_channel("noise", x, 8, register).kraus()) @ state for x in channels]
        for observable, oracle in observables:
            matrix = np.asarray(as_observable("observable", observable, 8, register))
            matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
            for found in noisy:
                assert np.vdot(found, found @ matrix.T) == pytest.approx(
                    np.vdot(images, images @ oracle.T), abs=1e-10
                )
        keep = problem.keep[::-1] if place < len(from_qiskit) else problem.keep
        expected = cirq.density_matrix_from_state_vector(truth, problem.keep)
        assert_allclose(reduced_state(state, keep, None, register), expected, atol=1e-10)


@settings(max_examples=4)
@given(st.integers(0, 2**32 - 1))
def test_every_mixture_of_frameworks_gives_the_same_estimates(seed):
    problem = Problem(seed, 2)
    U = problem.unitary()
    expected = infidelity(problem.kraus(), np.roll(U, -1, axis=1))
    for circuit, channel in itertools.product(problem.circuits(), problem.channels()):
        assert infidelity(channel, circuit) == pytest.approx(expected, rel=1e-9)
    for circuit in problem.circuits():
        result = qse.estimate_state(KEY, circuit, LONG, shots=6)
        for observable, oracle in problem.observables():
            exact = np.vdot(U[:, 0], oracle @ U[:, 0]).real
            reach = 2 * np.linalg.norm(oracle, 2) * (result.infidelities**0.5 + 1e-3)
            assert (abs(result.expectation(observable) - exact) <= reach).all()


def test_a_cirq_moment_damps_the_same_qubit_of_a_qiskit_circuit(x_on_0):
    noise = cirq.Moment(DAMP(Q[0]), cirq.I(Q[1]))
    with pytest.warns(UserWarning, match="order qubits oppositely") as caught:
        assert infidelity(noise, x_on_0) == pytest.approx(0.4678, abs=5e-5)
    assert caught[0].filename == __file__
    expected = pytest.approx(infidelity(noise, cirq.Circuit(cirq.X(Q[0]), cirq.I(Q[1]))))
    assert infidelity(DAMP(Q[0]), x_on_0) == expected
    first_column_last = np.roll(info.Operator(x_on_0).data, -1, axis=1)
    assert infidelity(noise, info.Operator(first_column_last)) == expected
    assert qse.design.NoisyInfidelity(noise, x_on_0, postselect=True)(SHORT) == expected


def test_aers_error_damps_the_same_qubit_of_a_cirq_circuit():
    aer = pytest.importorskip("qiskit_aer.noise")
    error = aer.amplitude_damping_error(DAMP.gamma).expand(aer.pauli_error([("I", 1)]))
    circuit = cirq.Circuit(cirq.X(Q[0]), cirq.I(Q[1]))
    assert infidelity(error, circuit) == pytest.approx(0.4678, abs=5e-5)


@pytest.mark.slow
def test_noisy_shots_put_the_channel_on_the_qubit_that_it_names(x_on_0):
    probe, by_hand = qse.Probe.optimal(4, 1), [np.kron(np.eye(2), K) for K in cirq.kraus(DAMP)]
    found, expected = (
        qse.estimate_amplitude(KEY, x_on_0, "*1", probe, 50, noise=noise)
        for noise in (DAMP(Q[0]), by_hand)
    )
    assert_allclose(found.amplitudes, expected.amplitudes)
    assert_allclose(found.noise.kraus(), by_hand)


def test_a_channel_keeps_its_labels_under_jit(x_on_0):
    register = labelled_state("U", x_on_0)[1]
    kraus = jax.jit(lambda noise: as_channel("noise", noise, 4, register).kraus())
    assert_allclose(
        kraus(qse.Channel(DAMP(Q[1]))), [np.kron(K, np.eye(2)) for K in cirq.kraus(DAMP)]
    )


def test_a_channel_with_unrelated_labels_is_paired_by_position(x_on_0):
    noise = cirq.Moment(cirq.I(A), DAMP(B))
    with pytest.warns(UserWarning, match="qubit a, qubit b with qubit 1, qubit 0"):
        assert infidelity(noise, x_on_0) == pytest.approx(0.4678, abs=5e-5)
    lone = labelled_state("U", cirq.X(A))[1]
    assert_allclose(as_channel("noise", DAMP(B), 2, lone).kraus(), cirq.kraus(DAMP))
    both = cirq.depolarize(0.15, 2).on(A, B)  # which no order changes, so nothing warns
    register = labelled_state("U", x_on_0)[1]
    assert as_channel("noise", both, 4, register).strength == pytest.approx(0.16)


def test_a_channel_finds_a_qutrit_beside_a_qubit():
    qutrit, decay = cirq.LineQid(0, 3), cirq.ResetChannel(3)
    register = labelled_state(
        "U", cirq.Circuit(cirq.IdentityGate(qid_shape=[3])(qutrit), cirq.X(Q[1]))
    )[1]
    expected = [np.kron(K, np.eye(2)) for K in cirq.kraus(decay)]
    assert_allclose(as_channel("noise", decay(qutrit), 6, register).kraus(), expected)
    theirs = qml.QutritDepolarizingChannel(0.1, wires=0)
    assert_allclose(qse.Channel(theirs).kraus(), theirs.kraus_matrices())


def test_a_channel_that_cannot_be_matched_is_refused(x_on_0):
    for noise, U, message in [
        (DAMP(Q[2]), x_on_0, "the circuit's labels are 1, 0"),
        (cirq.Moment(DAMP(Q[1]), cirq.I(Q[2])), x_on_0, "the circuit's labels are 1, 0"),
        (DAMP(Q[0]), np.eye(4), "as an array, no labels"),
        (info.Kraus(list(cirq.kraus(DAMP))), x_on_0, "dimension 2, but d = 4"),
    ]:
        with pytest.raises(qse.Refusal, match=message):
            infidelity(noise, U)
    wide = qiskit.QuantumCircuit(100)
    wide.cx(7, 40)
    with pytest.warns(UserWarning, match="kept"), pytest.raises(qse.Refusal, match="too wide"):
        infidelity(DAMP(Q[0]), wide)


def test_keep_names_qiskits_qubit_in_whatever_form_its_state_comes(x_on_0, loaded):
    state = info.Statevector(x_on_0)
    for source in (x_on_0, state, loaded, qse.logical_state(x_on_0)):
        assert populations(source, [0]) == [0, 1]
        assert populations(source, Q[0]) == [0, 1]
    assert populations(info.Operator(x_on_0), [0]) == [1, 0]  # X on the last column, |11>
    assert populations(state.data, [0]) == [1, 0]  # a bare array counts from the left
    assert populations(state, [0], dims=(2, 2)) == [1, 0]
    assert_allclose(qse.combine([state], LONG).density_matrix(0), np.diag([0, 1]), atol=1e-9)


def test_keep_follows_the_order_given_as_each_framework_does(x_on_0):
    circuit = cirq.Circuit(cirq.X(A), cirq.I(B))
    assert populations(circuit, [B, A]) == [0, 1, 0, 0]
    assert populations(circuit, [A, B]) == [0, 0, 1, 0]
    product = cirq.KET_ONE(A) * cirq.KET_ZERO(B)
    assert populations(product, [1, 0]) == [0, 1, 0, 0]
    assert populations(product, [B, A]) == [0, 1, 0, 0]
    for keep in ([0, 1], [1, 0]):
        assert populations(x_on_0, keep) == info.Statevector(x_on_0).probabilities(keep)


def test_operators_find_the_qubits_of_a_labelled_array(x_on_0, loaded, tmp_path):
    state, flipped = info.Statevector(x_on_0), cirq.Circuit(cirq.X(Q[0]), cirq.I(Q[1]))
    for source in (state, loaded):
        assert mean(source, qml.Z(0)) == -1
        assert mean(source, qml.Z(0) @ qml.I(1)) == -1
        with pytest.warns(UserWarning, match="paired by position"):
            assert mean(source, cirq.Z(A) + 0.5 * cirq.Z(B)) == 0.5
    assert mean(flipped, state) == 1
    assert mean(x_on_0, cirq.KET_ONE(Q[0]) * cirq.KET_ZERO(Q[1])) == 1
    (file := tmp_path / "x.qasm").write_text(X_ON_0)
    good = qml.Projector([1, 0], [0, 1])
    for source in (file, loaded):
        swept = qse.sweep(
            None, [8], "copies", task="amplitude", source=source, projector=good, shots=4
        )
        assert swept.rows[0]["amplitude"] == 1


def test_a_query_keeps_the_labels_of_an_operator_that_is_no_circuit():
    from jaxqse.hardware._query import as_query

    U = 0.6 * cirq.X(Q[0]) + 0.8 * cirq.Z(Q[0]) * cirq.Z(Q[1])
    assert as_query(U, None, lambda d: None).register.labels == (Q[0], Q[1])


def test_a_loaded_state_keeps_its_labels_while_it_is_the_same_state(loaded):
    copies = copy.deepcopy(loaded), pickle.loads(pickle.dumps(loaded)), loaded.astype(np.complex64)
    for same in (*copies, 1j * loaded, loaded[:, None]):
        assert labelled_state("source", same)[1] == labelled_state("source", loaded)[1]
    reordered = loaded.reshape(2, 2).T.ravel()
    with pytest.warns(UserWarning, match="came from a circuit.*keep counts from the leftmost"):
        assert populations(reordered, [0]) == [0, 1]
    with pytest.warns(UserWarning, match="came from a circuit"):
        assert mean(reordered, qml.Z(0) @ qml.I(1)) == -1
    assert populations(reordered, [0], dims=(2, 2)) == [0, 1]


def test_a_loaded_state_behaves_as_a_plain_array(loaded, tmp_path):
    plain = np.array([0, 1, 0, 0], complex)
    assert repr(loaded) == repr(plain)
    for reduce in (np.sum, np.mean, np.argmax, np.any, lambda x: x @ x, lambda x: abs(x).max()):
        assert type(reduce(loaded)) is type(reduce(plain))
    np.save(tmp_path / "state.npy", loaded, allow_pickle=False)
    device = qml.device("default.qubit")
    with warnings.catch_warnings(action="error"):
        for found in (
            np.load(tmp_path / "state.npy"),
            jax.jit(jnp.conj)(loaded),
            jax.device_put(loaded),
            info.Statevector(loaded).data,
            cirq.to_valid_state_vector(loaded, 2),
            device.execute(qml.tape.QuantumScript([qml.StatePrep(loaded, [0, 1])], [qml.state()])),
        ):
            assert_array_equal(found, plain)
