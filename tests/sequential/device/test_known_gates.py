"""The known gates' coherent errors cancel, what is left is measured, and the cost shows first."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from qiskit.circuit.library import RXGate, RZGate, RZZGate, SXGate
from qiskit.quantum_info import Operator, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error
from scipy.linalg import expm

from jaxqse.hardware._known_gates import KnownGate, cycle
from jaxqse.hardware._pulses import Fault, pulsed, turns
from jaxqse.hardware._synthesis import in_basic_gates
from jaxqse.sequential import Learner, Schedule, preview, run
from jaxqse.sequential.device import _calibration
from jaxqse.sequential.device._programs import programs_of
from tests.sequential.device.service import Service
from tests.sequential.devices import distance, learn

CX = np.eye(4)[[0, 3, 2, 1]]  # qubit 0, on the right, controls


def pulse_with(over_rotation, phase):
    aside = RZGate(phase / 2).to_matrix()
    return aside @ RXGate(np.pi / 2 + over_rotation).to_matrix() @ aside


def product(block, faults, zz=0.0):
    """What a device with these faults makes of a block."""
    result = np.eye(2 ** len(faults))
    for name, angles, qubits in block:
        if name == "cx":
            gate = RZZGate(zz).to_matrix() @ (CX if qubits == (0, 1) else np.eye(4)[[0, 1, 3, 2]])
        else:
            gate = RZGate(*angles).to_matrix() if name == "rz" else pulse_with(*faults[qubits[0]])
            if len(faults) == 2:
                gate = np.kron(gate, np.eye(2)) if qubits[0] else np.kron(np.eye(2), gate)
        result = gate @ result
    return result


def off_identity(matrix):
    return distance(
        matrix.ravel() / len(matrix) ** 0.5, np.eye(len(matrix)).ravel() / len(matrix) ** 0.5
    )


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 40), st.floats(-0.2, 0.2), st.floats(-0.2, 0.2))
def test_a_gate_and_its_mirror_image_cancel_a_known_fault_exactly(seed, over_rotation, phase):
    special = [np.eye(2), np.eye(2)[::-1], SXGate().to_matrix()]
    gate = special[seed] if seed < 3 else random_unitary(2, seed=seed).data
    fault = Fault(over_rotation, phase)
    first, second = (product(pulsed(turns(gate, fault, x), 0), [fault]) for x in (False, True))
    assert off_identity(second @ gate.conj().T @ first @ gate.conj().T) < 1e-12


def test_a_cycle_of_twirls_cancels_the_first_order_of_every_error():
    gate, rng, faults = random_unitary(4, seed=0).data, np.random.default_rng(0), [Fault(1e-4)] * 2
    blocks = cycle(KnownGate(in_basic_gates(gate), [Fault()] * 2).ways(rng), rng)
    assert {sum(x.name == "sx" for x in block) for block in blocks} == {16}
    whole, errors = np.eye(4), []
    for block in blocks:
        whole = product(block, faults, zz=1e-4) @ gate.conj().T @ whole
        errors.append(off_identity(whole))
    assert errors[0] > 5e-5
    assert max(errors[7::8]) < 1e-6  # already after each group


def counts_of(tests, faults, rng, wrong=None):
    """Of a qubit or two that misread, and on which `wrong` follows each known gate of an echo."""
    misread, rows = np.array([[0.98, 0.02], [0.1, 0.9]]), []
    for test, program in zip(tests, programs_of(tests, [Fault()] * len(faults)), strict=True):
        [(blocks, steps)] = program.stretches
        each = [product(block, faults) for block in blocks]
        state = product(program.before, faults)[:, 0]
        for k in range(steps):
            state = each[k % len(each)] @ state
            state = wrong @ state if wrong is not None and k % 2 else state
        chances = abs(product(program.after, faults) @ state) ** 2
        chances = chances @ (misread if len(faults) == 1 else np.kron(misread, misread))
        rows.append([*rng.multinomial(test.shots, chances / chances.sum()), 0])
    return np.array(rows)


def test_pulse_tests_find_each_qubits_faults_within_their_errors():
    learner, rng = Learner(Schedule(4, 10**5, max_power=50)), np.random.default_rng(0)
    tests = _calibration.tests_due(learner._history, 0, learner.ask())
    faults = [Fault(0.1, -0.03), Fault(-0.02, 0.15)]
    counts = dict(zip(tests, counts_of(tests, faults, rng)[:, :-1], strict=True))
    for qubit, fault in enumerate(faults):
        values, errors = _calibration._fitted(counts, qubit)
        assert (abs(np.subtract(values, fault)) < 4 * np.array(errors)).all()
        assert max(errors) < 1e-3


@pytest.mark.parametrize("angle", [0, 0.004, 0.03])
def test_an_echo_finds_an_error_that_no_means_cancels(angle):
    rng, U = np.random.default_rng(0), random_unitary(2, seed=0).data
    history = learn(Schedule(2, 10**6, max_power=100), U, rng)._history
    k = len(history.records) - 1
    tests = _calibration.tests_due(history, k, history.settings(k))
    wrong = expm(1j * angle * np.array([[0.6, 0.8], [0.8, -0.6]]))
    known = _calibration.calibrated(history, tests, counts_of(tests, [Fault()], rng, wrong))
    assert known.residue == pytest.approx(angle, rel=0.25)


def test_on_aer_a_pulse_is_measured_by_known_gates_that_share_its_faults():
    pulse, model = pulse_with(0.05, 0.04), NoiseModel()
    error = pulse @ Operator(SXGate()).data.conj().T
    model.add_all_qubit_quantum_error(coherent_unitary_error(error), "sx")
    backend = AerSimulator(noise_model=model, seed_simulator=1, method="density_matrix")
    estimate = run(SXGate(), backend, 20_000, max_power=40, max_rounds=4)
    assert estimate.fits
    assert distance(estimate.state, pulse[:, 0]) < estimate.radius(0.99) < 0.01
    low, high = estimate.error_angles(SXGate())["X"].interval(0.99)
    assert 0.035 < low < 0.05 < high < 0.065
    assert 0 < estimate.bias < 0.005


def test_a_preview_sends_nothing_and_counts_what_the_run_then_sends(tmp_path):
    call = {"epsilon": 0.03, "max_rounds": 3, "save": tmp_path / "run.json"}
    cost = preview(SXGate(), service := Service(), **call)
    assert (service.jobs, list(tmp_path.iterdir())) == ([], [])
    estimate = run(SXGate(), service, **call)
    circuits = [circuit for job in service.jobs for circuit in job.circuits]
    assert (len(service.jobs), len(circuits), service.shots()) == cost[2:5]
    assert (estimate.queries, 3) == (cost.queries, cost.rounds)
    assert estimate.calibration[:2] == (cost.calibration_circuits, cost.calibration_shots)
    assert max(circuit.depth() for circuit in circuits) == pytest.approx(cost.depth, abs=6)
    assert 0.027 < cost.radius <= 0.03
    assert estimate.radius() == pytest.approx(0.03, rel=0.4)
    assert preview(SXGate(), service, **call)[:6] == (0,) * 6
