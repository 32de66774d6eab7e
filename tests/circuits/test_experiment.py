import math
from collections import Counter

import jax
import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import RYGate, UnitaryGate
from qiskit.quantum_info import Operator, Statevector
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy.stats import kstest, unitary_group

import jaxqse as qse
from jaxqse.circuits import experiment
from tests.circuits.simulators import aer, probabilities, sparse_probabilities
from tests.circuits.test_preparation import signed_probe

TWO = qse.Probe.optimal(2, 2)


def outcomes(e):
    return e.decode({0: 1}).nodes


def errors(e, truth):
    return 1 - np.abs(outcomes(e).conj() @ truth) ** 2


def performance(e, truth, **options):
    """The conclusive share, and the mean infidelity given that, from exact probabilities."""
    s = errors(e, truth)
    chances = probabilities(e.circuit, **options)[: len(s)]
    return chances.sum(), chances @ s / chances.sum()


def noise_on_U(d, p):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(p, d.bit_length() - 1), "U")
    return model


# Each split compiles its own infidelity, so these are one for each design of the measurement and
# each way to tally. The preparation and the measurement are tested apart at every small split.
COPIES = [(2, 0, 1), (2, 0, 2), (2, 0, 4), (4, 0, 1)]
TUNED = [(2, 1, 1), (2, 1, 2), (2, 2, 2)]
GENERAL = [(2, 1, 3), (2, 3, 3), (2, 2, 5), (2, 6, 6), (4, 1, 1), (4, 1, 2)]


@pytest.mark.parametrize("split", COPIES + TUNED + GENERAL)
def test_the_mean_infidelity_is_the_probes_with_no_inconclusive_run(split):
    probe, U = signed_probe(split), unitary_group.rvs(split[0], random_state=sum(split))
    conclusive, infidelity = performance(experiment(probe, U), U[:, -1])
    assert conclusive == pytest.approx(1, abs=1e-10)
    assert infidelity == pytest.approx(float(probe.infidelity()), abs=1e-10)


def test_a_circuit_too_wide_for_a_state_vector_is_as_exact():
    probe = qse.Probe.optimal(2, 16, L=1)
    U = np.diag(np.exp([0.3j, 1j])) @ np.eye(2)[::-1]  # keeps the probe sparse
    e = experiment(probe, U)
    s = errors(e, U[:, -1])
    mean = sparse_probabilities(e.circuit, len(s)) @ s
    assert mean == pytest.approx(float(probe.infidelity()), abs=1e-10)


def test_two_queries_beat_two_copies():
    U = unitary_group.rvs(2, random_state=5)
    entangled = 1 - performance(experiment(TWO, U), U[:, 1])[1]
    copies = 1 - performance(experiment(qse.Probe(2, 0, 2, [1.0]), U), U[:, 1])[1]
    assert (entangled, copies) == pytest.approx([(3 + math.sqrt(3)) / 6, 3 / 4], abs=1e-12)


@pytest.mark.parametrize(("n", "most", "width"), [(2, 5, 3), (3, 28, 6), (4, 48, 7), (12, 600, 15)])
def test_the_experiment_is_small_and_tells_its_size(n, most, width):
    e = experiment(qse.Probe.optimal(2, n), RYGate(1.0, label="U"))
    basic = transpile(e.circuit, basis_gates=["u", "cx"], optimization_level=0)
    assert basic.count_ops()["cx"] == e.two_qubit_gates <= most
    assert (e.width, e.depth) == (width, e.circuit.depth())


def two_qubit_circuit():
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, 0)
    circuit.barrier()
    circuit.cx(0, 1)
    circuit.rx(0.4, 1)
    circuit.t(0)
    return circuit


@pytest.mark.parametrize(
    ("form", "column", "expected"),
    [
        (lambda c: c, None, 0),
        (lambda c: c.measure_all(inplace=False), None, 0),
        (lambda c: c.to_instruction(), None, 0),
        (lambda c: UnitaryGate(Operator(c)), None, 0),
        (Operator, None, 3),
        (lambda c: Operator(c).data.astype(np.complex64), None, 3),
        (lambda c: c, 1, 1),
        (lambda c: Operator(c).data, -2, 2),
    ],
)
def test_a_gate_gives_its_first_column_and_a_matrix_its_last(form, column, expected):
    probe, circuit = qse.Probe(4, 0, 1, [1.0]), two_qubit_circuit()
    e = experiment(probe, form(circuit), jax.random.key(3), column=column)
    s = errors(e, Statevector.from_int(expected, 4).evolve(circuit).data)
    unrolled = e.circuit.decompose(["query", circuit.name])
    assert probabilities(unrolled)[: len(s)] @ s == pytest.approx(3 / 5, abs=1e-7)


def test_U_is_called_n_times_and_never_looked_into():
    probe = qse.Probe.optimal(2, 4)
    opaque, known = (
        experiment(probe, U).circuit for U in (Gate("box", 1, []), RYGate(1.0, label="U"))
    )
    queries = [step for step in opaque.data if step.label == "U"]
    assert [step.name for step in queries] == ["box"] * 4
    assert len({step.qubits for step in queries}) == 4
    assert [s for s in opaque.data if s.label != "U"] == [s for s in known.data if s.label != "U"]


def test_a_gate_keeps_its_own_label_and_its_parameters():
    gate = RYGate(Parameter("θ"), label="mine")
    circuit = experiment(TWO, gate).circuit
    assert [step.label for step in circuit.data].count("mine") == 2
    assert circuit.num_parameters == 1
    unlabelled = RYGate(1.0)
    with pytest.warns(UserWarning, match="labelled"):
        experiment(TWO, unlabelled)
    assert unlabelled.label is None


@pytest.mark.parametrize("split", [(2, 1, 1), (2, 1, 2), (2, 2, 2), (2, 1, 3), (2, 3, 3)])
def test_noise_on_U_gives_the_predicted_share_and_infidelity(split):
    probe = qse.Probe.optimal(2, split[1] + split[2], L=split[1])
    U = unitary_group.rvs(2, random_state=2)
    options = {"method": "density_matrix", "noise_model": noise_on_U(2, 0.07)}
    found = performance(experiment(probe, U), U[:, -1], **options)
    predicted = qse.noisy_performance(probe, qse.network.depolarizing(2, 0.07))
    assert found == pytest.approx(np.array([predicted.conclusive, predicted.infidelity]), abs=1e-9)


@pytest.mark.filterwarnings("ignore:the model does not fit")  # a false alarm, now and then
def test_end_to_end_the_radius_of_combine_covers_at_its_level():
    U, repeats, shots = unitary_group.rvs(2, random_state=4), 600, 200
    e = experiment(TWO, U)
    result = aer().run(e.circuit, shots=repeats * shots, seed_simulator=1).result()
    # Aer's shots are independent, so dealing them out at random gives independent experiments.
    outcomes = np.repeat(np.arange(8), e.decode(result).counts)
    groups = np.random.default_rng(0).permutation(outcomes).reshape(repeats, shots)
    estimates = [qse.combine(e.decode(Counter(group))) for group in groups]
    distances = np.sqrt([1 - abs(np.vdot(c.state, U[:, 1])) ** 2 for c in estimates])
    covered = np.mean(distances <= [float(c.radius(0.9)) for c in estimates])
    assert 0.87 <= covered <= 0.96


def test_over_many_twirls_the_error_has_the_continuous_law():
    # Each key's exact chances of its 8 errors are pooled. One key alone is far from the law.
    truth, law = np.array([0, 1]), qse.error_distribution(TWO)
    keys = [np.array([0, j], np.uint32) for j in range(150)]
    runs = [experiment(TWO, np.eye(2), key) for key in keys]
    s = np.array([errors(e, truth) for e in runs])
    chances = np.array([sparse_probabilities(e.circuit, 8) for e in runs])
    np.testing.assert_allclose((s * chances).sum(1), float(TWO.infidelity()), atol=1e-12)
    np.testing.assert_allclose(chances, np.asarray(law.pdf(s)) / 8, atol=1e-9)
    # So the law is right if each outcome is uniform on the sphere, where s is uniform.
    assert min(kstest(column, "uniform").pvalue for column in s.T) > 1e-3


def resetting():
    circuit = QuantumCircuit(1)
    circuit.initialize([0.6, 0.8])
    return circuit


def measuring():
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    circuit.h(0)
    return circuit


@pytest.mark.parametrize(
    ("probe", "U", "message"),
    [
        (qse.Probe.analytic(3, 6), np.eye(3), "power of two"),
        (qse.Probe.analytic(8, 8), np.eye(8), "d = 8 is past the limit"),
        (qse.Probe.analytic(2, 63), np.eye(2), r"past the limit .* L \+ N ≤ 62"),
        (qse.Probe.optimal(4, 8, L=1), np.eye(4), r"past the limit .* L \+ N ≤ 5"),
        (TWO, QuantumCircuit(2), "acts on 2 qubit.* the probe is for d = 2"),
        (TWO, np.eye(3), "has dimension 3"),
        (TWO, np.array([0.6, 0.8]), "for a state, give a circuit"),
        (TWO, np.ones((2, 2)), "unitary"),
        (TWO, resetting(), "reset, which is not a gate"),
        (TWO, measuring(), "measure, which is not a gate"),
    ],
)
def test_bad_input_is_refused(probe, U, message):
    with pytest.raises(ValueError, match=message):
        experiment(probe, U)


def test_twirl_takes_a_key():
    with pytest.raises(TypeError, match="must be a JAX key"):
        experiment(TWO, np.eye(2), twirl=True)
