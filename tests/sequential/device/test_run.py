"""`run` on local simulators and fake backends."""

import subprocess
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Parameter
from qiskit.circuit.library import HGate, RXGate, RYGate, SXGate, UnitaryGate, XGate
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    RelaxationNoisePass,
    amplitude_damping_error,
    coherent_unitary_error,
)
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import jaxqse as qse
from jaxqse.sequential import Learner, Schedule, run
from tests.sequential.devices import distance

U = UnitaryGate(random_unitary(2, seed=3))
SHORT = {"queries": 3000, "max_rounds": 3}


class Meddling(AerSimulator):
    """A seeded simulator whose circuits pass through `meddle(round, circuit)`."""

    def __init__(self, meddle):
        super().__init__(seed_simulator=5)
        self.meddle = meddle

    def run(self, circuits, **options):
        number = int(circuits[0].name.split("_r")[-1].split("_")[0])
        return super().run([self.meddle(number, circuit) for circuit in circuits], **options)


def failing(at, error):
    def meddle(number, circuit):
        if number == at:
            raise error
        return circuit

    return Meddling(meddle)


def with_error(error, label="U"):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(error, label)
    return AerSimulator(noise_model=model, seed_simulator=1)


def covers(estimate, matrix, column=0):
    return estimate.fits and distance(estimate.state, matrix[:, column]) < estimate.radius(0.999)


def test_a_fake_backend_beats_ideal_copies():
    backend = FakeManilaV2()
    backend.set_options(seed_simulator=1)
    estimate = run(U, backend, 12_000)
    assert covers(estimate, U.to_matrix())
    assert 11_000 < estimate.queries <= 12_000
    assert estimate.radius(0.95) < np.sqrt(3 / 12_000) / 2
    assert estimate._history.allocation.design.balanced


def in_a_circuit(gate):
    circuit = QuantumCircuit(1)
    circuit.append(gate, [0])
    circuit.barrier()
    return circuit


@pytest.mark.parametrize("gate", [UnitaryGate(HGate().to_matrix()), HGate(), in_a_circuit(HGate())])
def test_an_error_on_the_label_acts_once_on_each_query(gate):
    error = RYGate(0.3).to_matrix()
    estimate = run(gate, with_error(coherent_unitary_error(error)), **SHORT)
    assert covers(estimate, error @ HGate().to_matrix())
    assert estimate.radius(0.99) < 0.07  # no error, or two, would be 0.15 away


def test_the_powers_suit_the_noise_of_a_model():
    estimate = run(U, with_error(amplitude_damping_error(0.1)), 20_000, max_rounds=4)
    assert covers(estimate, U.to_matrix())
    assert estimate._history.allocation.top <= 8
    assert estimate.decay == pytest.approx(0.067, rel=0.3)


def test_a_native_gate_keeps_the_errors_of_its_name():
    turned = with_error(coherent_unitary_error(RXGate(0.4).to_matrix()), "x")
    estimate = run(XGate(), turned, 1500, max_rounds=1)
    assert distance(estimate.state, RXGate(np.pi + 0.4).to_matrix()[:, 0]) < 0.08


@pytest.mark.parametrize(("column", "meant"), [(None, 1), (0, 0), (1, 1)])
def test_a_guess_a_column_and_a_matrix(column, meant):
    matrix = U.to_matrix()
    guess = RXGate(0.2).to_matrix() @ matrix
    estimate = run(matrix, AerSimulator(seed_simulator=1), guess=guess, column=column, **SHORT)
    assert covers(estimate, matrix, meant)


@pytest.mark.parametrize(
    "make",
    [
        lambda: StatevectorSampler(seed=1),
        lambda: AerSampler(seed=1),
        lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 1}),
        lambda: RuntimeSampler(AerSimulator(), options={"simulator": {"seed_simulator": 1}}),
    ],
)
def test_seeded_samplers_repeat_a_run(make):
    sampler = make()
    first, second = (run(U, sampler, 300, max_rounds=1) for _ in range(2))
    assert covers(first, U.to_matrix())
    np.testing.assert_array_equal(first.state, second.state)


def test_two_qubits_keep_their_order_and_reversed_bits_are_caught():
    def backwards(_, circuit):
        *body, low, high = circuit.data
        swapped = low.replace(clbits=high.clbits), high.replace(clbits=low.clbits)
        return _rebuilt(circuit, [*body, *swapped])

    gate, schedule = UnitaryGate(random_unitary(4, seed=3)), Schedule(4, 10_000, max_rounds=3)
    estimate = run(gate, AerSimulator(seed_simulator=1), schedule=schedule, qubits=[2, 0])
    assert covers(estimate, gate.to_matrix())
    with pytest.warns(UserWarning, match="bits reversed"):
        assert not run(gate, Meddling(backwards), schedule=schedule).fits


def _rebuilt(circuit, steps):
    rebuilt = circuit.copy_empty_like()
    for step in steps:
        rebuilt.append(step)
    return rebuilt


def test_a_gate_that_drifts_between_rounds_is_caught():
    def drifting(number, circuit):
        moved = RXGate(1 + 0.1 * number)
        steps = (s.replace(operation=moved) if s.params == [1.0] else s for s in circuit.data)
        return _rebuilt(circuit, steps)

    schedule = Schedule(2, 12_000, "dephasing:0.001", balanced=True)
    with pytest.warns(UserWarning, match="does not fit") as caught:
        assert not run(RXGate(1.0), Meddling(drifting), schedule=schedule).fits
    assert caught[0].filename == __file__


@pytest.fixture(scope="module")
def unbroken():
    return run(U, failing(None, None), **SHORT)


@pytest.mark.parametrize("error", [RuntimeError("lost job"), KeyboardInterrupt()])
def test_an_interrupted_run_resumes_as_if_unbroken(tmp_path, unbroken, error):
    path = tmp_path / "run.json"
    with pytest.raises(type(error)) as raised:
        run(U, failing(3, error), save=path, **SHORT)
    assert "The same call resumes" in raised.value.__notes__[0]
    assert Learner.load(path).rounds == 2
    for backend in failing(2, error), failing(3, error):  # no finished round is run again
        estimate = run(U, backend, save=path, **SHORT)
        np.testing.assert_array_equal(estimate.state, unbroken.state)
        assert estimate.radius() == unbroken.radius()


@pytest.mark.slow
def test_a_killed_run_resumes_as_if_unbroken(tmp_path, unbroken):
    script = (
        "import os, sys\nfrom tests.sequential.device.test_run import *\n"
        "die = Meddling(lambda k, circuit: os.kill(os.getpid(), 9) if k == 3 else circuit)\n"
        "run(U, die, save=sys.argv[1], **SHORT)"
    )
    path = tmp_path / "run.json"
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -9
    estimate = run(U, failing(2, AssertionError()), save=path, **SHORT)
    np.testing.assert_allclose(estimate.state, unbroken.state, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"U": UnitaryGate(random_unitary(2, seed=4))}, "another U"),
        ({"backend": StatevectorSampler()}, "backend = aer_simulator, not Statevector"),
        ({"qubits": [1]}, r"qubits = \[0\], not \[1\]"),
        ({"queries": 3001}, "queries = 3000, not 3001"),
        ({"max_rounds": 4}, "max_rounds"),
        ({"guess": np.eye(2)}, "another guess"),
        ({"column": 1}, "column"),
        ({"backend": with_error(amplitude_damping_error(0.1))}, "another noise model"),
    ],
)
def test_another_run_is_not_resumed(tmp_path, change, message):
    call = {"U": U, "backend": failing(1, LookupError()), "save": tmp_path / "run.json", **SHORT}
    with pytest.raises(LookupError):
        run(**call)
    with pytest.raises(ValueError, match=message):
        run(**call | change)


def waiting(time, unit):
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(time, 0, unit)
    return circuit


def turning(angle):
    return with_error(coherent_unitary_error(RXGate(angle).to_matrix()))


def misreading(chance):
    model = NoiseModel()
    model.add_readout_error([[1 - chance, chance], [0, 1]], [0])
    return AerSimulator(noise_model=model)


def relaxing(t1):
    model = NoiseModel()
    model._custom_noise_passes.append(RelaxationNoisePass([t1], [t1], op_types=Delay))
    return AerSimulator(noise_model=model)


@pytest.mark.filterwarnings("ignore:the model does not fit")
@pytest.mark.parametrize(
    ("call", "first", "second", "message"),
    [
        (lambda x: (RYGate(1.0), turning(x)), 0.1, 0.5, "another noise model"),
        (lambda x: (RYGate(1.0), misreading(x)), 0.01, 0.02, "another noise model"),
        (lambda x: (waiting(1, "us"), relaxing(x)), 1e-4, 2e-4, "another noise model"),
        (lambda x: (waiting(1, x), AerSimulator()), "us", "ms", "another U"),
    ],
)
def test_a_finished_run_is_given_back_only_for_what_made_it(tmp_path, call, first, second, message):
    options = {"queries": 100, "max_rounds": 1, "save": tmp_path / "run.json"}
    state = run(*call(first), **options).state
    np.testing.assert_array_equal(run(*call(first), **options).state, state)
    with pytest.raises(qse.Refusal, match=message):
        run(*call(second), **options)


class IBMBackend(GenericBackendV2):
    """Has the name of the class that takes no jobs itself."""


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"queries": None}, "give queries"),
        (lambda: {"epsilon": 0.1}, "only one"),
        (lambda: {"queries": None, "epsilon": 2}, "epsilon"),
        (lambda: {"queries": None, "epsilon": 1e-6, "backend": FakeManilaV2()}, "could bias"),
        (lambda: {"queries": 0}, "queries"),
        (lambda: {"schedule": Schedule(2, 100)}, "already fixes queries"),
        (lambda: {"schedule": Schedule(4, 100), "queries": None}, "d = 4"),
        (lambda: {"schedule": Schedule(2, 10**9), "queries": None}, "set max_power"),
        (lambda: {"backend": AerSimulator}, "must be a Qiskit backend"),
        (lambda: {"backend": IBMBackend(2)}, "SamplerV2"),
        (lambda: {"backend": GenericBackendV2(2, noise_info=False)}, "no error rates"),
        (lambda: {"U": QuantumCircuit(4)}, "one to 3 qubits"),
        (lambda: {"U": RXGate(Parameter("t"))}, "parameters"),
        (lambda: {"U": Gate("mystery", 1, [])}, "cannot make U"),
        (lambda: {"qubits": [0, 1]}, "needs 1 different"),
        (lambda: {"qubits": "0"}, "list of"),
        (lambda: {"backend": FakeManilaV2(), "qubits": [5]}, "limit of 4"),
        (lambda: {"backend": FakeManilaV2(), "U": np.eye(4), "qubits": [0, 2]}, "neighbours"),
        (lambda: {"save": 3}, "path of a file"),
    ],
)
def test_refusals(change, message):
    call = {"U": SXGate(), "backend": failing(1, AssertionError()), "queries": 1000}
    with pytest.raises(qse.Refusal, match=message):
        run(**call | change())


@pytest.mark.slow
def test_three_qubits_on_a_line():
    gate = QuantumCircuit(3)
    gate.h(0)
    gate.cx(0, 2)
    gate.ccx(0, 2, 1)
    gate.ry(0.7, 1)
    line = AerSimulator.from_backend(FakeManilaV2(), noise_model=None, seed_simulator=1)
    estimate = run(gate, line, 30_000, max_power=4, max_rounds=3, qubits=[3, 1, 2])
    assert covers(estimate, Operator(gate).data)
    assert estimate._history.allocation.top > 1
