"""`sequential.run` on noisy backends: its error beside tomography's, its error bars, its alarms.

Tomography runs on Aer. `run` drives a `Replica`, which is first checked against Aer.
"""

import tempfile
import time
import warnings
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, SXGate, UnitaryGate
from qiskit.quantum_info import SuperOp, random_unitary
from qiskit_experiments.library import MitigatedStateTomography
from qiskit_experiments.library.tomography.fitters import lininv
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeManilaV2

import jaxqse as qse
from benchmarks.harness import Row, agree, once
from benchmarks.replica import learned_on, operations_of, relaxing, replica_of
from jaxqse.hardware._compiler import Compiler
from jaxqse.hardware._device import Device
from jaxqse.hardware._pulses import Fault
from jaxqse.sequential.device._calibration import tests_due
from jaxqse.sequential.device._circuits import qiskit_circuits
from jaxqse.sequential.device._programs import programs_of

# The backend, its qubits, the uses of U, and how many times smaller our rms error must be.
CONTESTS = [
    (FakeManilaV2, 1, 12_000, 3),
    (FakeKingston, 1, 12_000, 3),
    (FakeManilaV2, 1, 120_000, 5),
    (FakeKingston, 1, 120_000, 5),
    (FakeKingston, 2, 100_000, 1),
    (FakeManilaV2, 2, 100_000, None),
]
DAMPING = 1e-3  # in each pulse
DRIFTS = (0.01, 0.05, 0.1)  # radians a round


def random_gate(count, seed):
    return UnitaryGate(random_unitary(2**count, seed=seed))


def distance(state, gate):
    state, truth = np.asarray(state), gate.to_matrix()[:, 0]
    return np.linalg.norm(state - np.vdot(truth, state) * truth)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def learned(gate, backend, queries, **options):
    """The estimate. Its `fits` must be False just when it warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = learned_on(backend, gate, queries, **options)
    if any("does not fit" in str(warning.message) for warning in caught) == bool(estimate.fits):
        raise RuntimeError("an estimate's warning and its `fits` disagree")
    return estimate


def survey(backend, queries, runs):
    """A run for each of some random gates: the median time, the errors, and notes on the bars."""
    found = []
    for seed in range(runs):
        gate, start = random_gate(backend.num_qubits, seed), time.perf_counter()
        estimate = learned(gate, backend, queries)
        error, radius = distance(estimate.state, gate), float(estimate.radius(0.95))
        found.append((time.perf_counter() - start, error, radius, not estimate.fits))
    seconds, errors, radii, alarms = np.array(found).T
    notes = {
        "runs": runs,
        "rms error": round(rms(errors), 5),
        "rms radius": round(rms(radii), 5),
        "covered": round(float(np.mean(errors <= radii)), 3),
        "alarms": int(alarms.sum()),
    }
    return float(np.median(seconds)), errors, notes


def tomography(gate, aer, queries, seed):
    """The top eigenvector of mitigated state tomography, from `queries` uses of the gate."""
    # Its fitter's cache takes any two calibrations for equal, and would reuse the first for ever.
    lininv._dual_povms.cache_clear()
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    experiment = MitigatedStateTomography(circuit, backend=aer)
    experiment.set_transpile_options(optimization_level=1)
    # Each readout calibration gets as many shots as a basis does, and they are not counted.
    shots = -(-queries // 3**gate.num_qubits)
    data = experiment.run(aer, backend_run=True, shots=shots, seed_simulator=10**6 * seed + 1)
    state = data.block_for_results().analysis_results("state", dataframe=True).iloc[0].value
    return np.linalg.eigh(state.data)[1][:, -1]


def check_replica(backend):
    """Its probabilities against Aer's, on circuits of two powers and on some pulse tests."""
    gate, aer = random_gate(backend.num_qubits, 0), backend.aer()
    d, compiler = 2**gate.num_qubits, Compiler(Device(backend), tuple(range(gate.num_qubits)))
    learner = qse.sequential.Learner(qse.sequential.Schedule(d, 10**5), guess=gate)
    tests, query = tests_due(learner._history, 1, learner.ask())[:8:3], compiler.query(gate)
    for power in (1, 37):
        settings = [replace(setting, power=power) for setting in learner.ask()[:: 2 * d + 1]]
        programs = programs_of(settings + tests, [Fault()] * backend.num_qubits, compiler.known)
        circuits = qiskit_circuits(programs, query, compiler.written)
        saving = [circuit.remove_final_measurements(inplace=False) for circuit in circuits]
        for circuit in saving:
            circuit.save_probabilities()
        result = aer.run(saving, shots=1).result()
        theirs = [result.data(k)["probabilities"] @ backend.reading for k in range(len(saving))]
        agree(backend.probabilities([(x, query) for x in programs]), theirs, 1e-7)


def contest(backend, queries, factor, gates):
    aer, count = backend.aer(), backend.num_qubits
    seconds, errors, notes = survey(backend, queries, gates)
    peer = rms(
        [
            distance(tomography(gate := random_gate(count, seed), aer, queries, seed), gate)
            for seed in range(gates)
        ]
    )
    notes |= {"tomography's rms error": round(peer, 5), "gain": round(peer / rms(errors), 2)}
    holds = factor and rms(errors) * factor <= peer
    return Row(f"{backend.name}, {queries:,} uses", seconds, notes=notes, holds=holds)


def coverage(count, queries, runs):
    seconds, errors, notes = survey(backend := relaxing(count, DAMPING), queries, runs)
    holds = notes["covered"] >= 0.9 and notes["rms radius"] <= 3 * rms(errors)
    return Row(f"bars on {backend.name}, {queries:,} uses", seconds, notes=notes, holds=holds)


def reversed_bits(runs):
    backend = replica_of(FakeKingston(), 2)
    backend.backwards = True
    seconds, _, notes = survey(backend, 20_000, runs)
    notes = {"runs": runs, "alarms": notes["alarms"]}
    return Row("reversed bits", seconds, notes=notes, holds=notes["alarms"] == runs)


def drift(angle, runs):
    """U turns about X between rounds. A run misleads if it fits, yet misses the last round's U."""
    backend, turns = replica_of(FakeManilaV2(), 1), []

    def meddle(number, U):
        turns.append(RXGate(angle * number))
        return SuperOp(turns[-1]).data @ U

    backend.meddle, alarms, misleading, start = meddle, 0, 0, time.perf_counter()
    for seed in range(runs):
        estimate = learned(gate := random_gate(1, seed), backend, 12_000)
        last = UnitaryGate(turns[-1].to_matrix() @ gate.to_matrix())
        alarms += not estimate.fits
        misleading += bool(estimate.fits & (distance(estimate.state, last) > estimate.radius(0.95)))
    notes = {"runs": runs, "alarms": alarms, "misleading": misleading}
    holds = alarms >= 0.9 * runs if angle == DRIFTS[-1] else None
    seconds = (time.perf_counter() - start) / runs
    return Row(f"a drift of {angle} rad a round", seconds, notes=notes, holds=holds)


def resumption():
    """On Aer itself, which is seeded, with a job that fails in round 3."""
    aer, gate = replica_of(FakeManilaV2(), 1).aer(), random_gate(1, 0)
    aer.set_options(seed_simulator=1)
    unbroken, seconds = once(lambda: learned(gate, aer, 12_000, max_rounds=5))

    def failing(circuits, **options):
        if "_r3_" in circuits[0].name:
            raise KeyboardInterrupt
        return type(aer).run(aer, circuits, **options)

    with tempfile.TemporaryDirectory() as folder:
        options = {"max_rounds": 5, "save": Path(folder) / "run.json"}
        with mock.patch.object(aer, "run", failing), suppress(KeyboardInterrupt):
            learned(gate, aer, 12_000, **options)
        kept = qse.sequential.Learner.load(options["save"]).rounds
        resumed = learned(gate, aer, 12_000, **options)
    holds = kept == 2 and np.array_equal(resumed.state, unbroken.state)
    return Row("stopped in round 3 and resumed, on Aer", seconds, holds=holds)


def phase_estimation(backend, queries, runs):
    """The error in the angle of a rotation about X. pyGSTi is told the axis, and its best depth."""
    from pygsti.algorithms.robust_phase_estimation import RobustPhaseEstimation

    compiler, rng = Compiler(Device(backend), (0,)), np.random.default_rng(0)
    quarter = backend.superoperator(operations_of(compiler.query(SXGate())))
    ours, theirs, start = [], {depths: [] for depths in range(6, 11)}, time.perf_counter()
    for angle in np.pi / 2 + rng.uniform(-0.1, 0.1, runs):
        values = np.linalg.eigvals(learned(RXGate(angle), backend, queries).unitary)
        ours.append(abs(np.angle(values[0] / values[1])) - angle)
        U = backend.superoperator(operations_of(compiler.query(RXGate(angle))))
        for depths, errors in theirs.items():
            shots, angles = queries // (2 * (2**depths - 1)), {}
            for depth in 2 ** np.arange(depths):
                state = np.linalg.matrix_power(U, depth) @ backend.start
                chances = backend.read(quarter @ state)[1], backend.read(state)[0]
                sine, cosine = 2 * rng.binomial(shots, chances) / shots - 1
                angles[int(depth)] = np.arctan2(sine, cosine) % (2 * np.pi)
            found = RobustPhaseEstimation(SimpleNamespace(raw_angles=angles)).angle_estimates[-1]
            errors.append(found - angle)
    notes = {"runs": runs, "rms error": round(rms(ours), 5)}
    notes["pyGSTi's"] = round(min(map(rms, theirs.values())), 5)
    seconds = (time.perf_counter() - start) / runs
    return Row(f"a rotation's angle, {backend.name}, {queries:,} uses", seconds, notes=notes)


def run(quick):
    replicas = {}
    for fake, count, queries, factor in CONTESTS[:1] if quick else CONTESTS:
        if (fake, count) not in replicas:
            replicas[fake, count] = replica_of(fake(), count)
            check_replica(replicas[fake, count])
        yield contest(replicas[fake, count], queries, factor, 2 if quick else 40)
    yield coverage(1, 12_000, 2 if quick else 200)
    for angle in DRIFTS[-1:] if quick else DRIFTS:
        yield drift(angle, 2 if quick else 20)
    if quick:
        return
    yield coverage(2, 100_000, 20)
    yield reversed_bits(5)
    yield resumption()
    if find_spec("pygsti"):
        yield phase_estimation(replicas[FakeManilaV2, 1], 12_000, 40)
