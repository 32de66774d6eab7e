import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import SXGate
from qiskit_aer.noise import NoiseModel, depolarizing_error

import jaxqse as qse
from jaxqse.circuits import experiment
from tests.circuits.simulators import aer, probabilities
from tests.circuits.test_experiment import errors

TWO, PAIR = qse.Probe.optimal(2, 2), qse.Probe(4, 0, 1, [1.0])
DEVICE = ["rz", "sx", "x", "cz"]


def compiled_queries(circuit, level):
    """The gates between the circuit's first barrier and its last, once compiled for a line."""
    line = [pair for q in range(circuit.num_qubits - 1) for pair in ([q, q + 1], [q + 1, q])]
    options = {"basis_gates": DEVICE, "coupling_map": line, "seed_transpiler": 0}
    names = [step.name for step in transpile(circuit, optimization_level=level, **options).data]
    inside = names[names.index("barrier") : len(names) - names[::-1].index("barrier")]
    return sorted(name for name in inside if name != "barrier")


def echo(qubits):
    circuit = QuantumCircuit(qubits)
    for _ in range(2):
        circuit.x(0) if qubits == 1 else circuit.cz(0, 1)
        circuit.barrier()
    circuit.sx(0)
    return circuit


@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.parametrize("form", [lambda c: c, lambda c: c.to_instruction()])
def test_barriers_in_U_keep_a_compiler_from_cancelling_its_gates(level, form):
    assert compiled_queries(experiment(TWO, form(echo(1))).circuit, level) == 2 * ["sx"] + 4 * ["x"]
    assert compiled_queries(experiment(PAIR, form(echo(2))).circuit, level) == ["cz", "cz", "sx"]


def test_an_echo_that_is_the_identity_is_kept_too():
    U = echo(1)
    U.barrier()
    U.rx(-np.pi / 2, 0)
    assert compiled_queries(experiment(TWO, U).circuit, 3).count("x") >= 4


def test_a_transpiled_U_gets_the_warning_that_estimate_state_gives(recwarn):
    circuit = QuantumCircuit(2)
    circuit.ry(1.0, 0)
    circuit.swap(0, 1)
    moved = transpile(circuit, basis_gates=DEVICE, optimization_level=2)
    with pytest.warns(UserWarning, match="U is transpiled: .* end on 1, 0"):
        experiment(PAIR, moved)
    experiment(PAIR, transpile(circuit, basis_gates=DEVICE, optimization_level=0))
    assert not recwarn


def infidelity(e, circuit, attached_to):
    """The mean infidelity of a shot of an experiment on SX, with an error of strength 0.1."""
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), attached_to)
    chances = probabilities(circuit, method="density_matrix", noise_model=model)
    return chances @ errors(e, SXGate().to_matrix()[:, 0])


@pytest.fixture(scope="module")
def noisy():
    return float(qse.noisy_performance(TWO, qse.network.depolarizing(2, 0.1)).infidelity)


def test_the_warning_on_a_standard_gate_says_how_to_make_its_errors_act(noisy):
    with pytest.warns(UserWarning, match='give the gate label="sx"') as caught:
        plain = experiment(TWO, SXGate())
    assert caught[0].filename == __file__
    assert infidelity(plain, plain.circuit, "U") == pytest.approx(noisy)
    assert infidelity(plain, plain.circuit, "sx") == pytest.approx(float(TWO.infidelity()))
    with warnings.catch_warnings(action="error"):
        named = experiment(TWO, SXGate(label="sx"))
    assert infidelity(named, named.circuit, "sx") == pytest.approx(noisy)


def test_the_gates_of_a_circuit_get_the_errors_attached_to_their_names(noisy):
    (U := QuantumCircuit(1)).sx(0)
    e = experiment(TWO, U)
    circuit = transpile(e.circuit, aer(), optimization_level=0)
    assert infidelity(e, circuit, "sx") == pytest.approx(noisy)


@pytest.mark.parametrize("level", [0, 1, 2, 3])
def test_transpile_keeps_the_label_of_a_gate_that_the_backend_has(level):
    def labels(U, **target):
        circuit = transpile(experiment(TWO, U).circuit, optimization_level=level, **target)
        return [step.label for step in circuit.data].count("U")

    matrix = np.array([[0.6, 0.8j], [0.8j, 0.6]])
    assert labels(SXGate(label="U"), basis_gates=DEVICE) == 2
    assert labels(matrix, basis_gates=DEVICE) == labels(echo(1), basis_gates=DEVICE) == 0
    if level == 0:
        assert labels(matrix, backend=aer()) == 2
