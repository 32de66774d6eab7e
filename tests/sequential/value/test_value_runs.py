"""Runs for a value, by a learner and by `simulate`."""

import jax
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RYGate, UnitaryGate
from qiskit.quantum_info import Operator, Statevector
from qiskit_aer import AerSimulator
from scipy.stats import unitary_group

from benchmarks.replica import learned_on, relaxing
from jaxqse.sequential import Learner, Schedule, preview, run, simulate
from tests.sequential import devices

GOOD = np.array([True, False])
N = 20_000


def gate(amplitude, rng):
    phases = np.exp(2j * np.pi * rng.random((2, 2)))
    other = (1 - amplitude**2) ** 0.5
    return phases[0][:, None] * np.array([[amplitude, -other], [other, amplitude]]) * phases[1]


def covers(value, truth):
    low, high = value.interval(0.95)
    return bool(low <= truth <= high)


def test_its_own_observables_are_sharp_and_any_other_is_answered_from_the_state():
    U, observable = unitary_group.rvs(4, random_state=1), np.diag([1, -1, -1, 1])
    schedule = Schedule(4, 2 * 10**6, observable=["ZZ", "XY"])
    learner = devices.learn(schedule, U, np.random.default_rng(0), column=2)
    estimate, state = learner.estimate(), U[:, 2]
    assert estimate.fits
    assert 0.95 * 2e6 < estimate.queries <= 2e6

    def error(operator, matrix):
        value, truth = estimate.expectation(operator), np.vdot(state, matrix @ state).real
        assert covers(value, truth)
        return abs(float(value) - truth), float(value.error)

    # Qiskit's labels read as ours do.
    zz, xy, other = (error(x, Operator.from_label(x).data) for x in ("ZZ", "XY", "ZI"))
    assert max(zz[0], xy[0]) < 3e-5 < other[1] / 5
    assert max(zz[1], xy[1]) < 3e-5
    assert error(5 - 2 * observable.diagonal(), 5 * np.eye(4) - 2 * observable) == pytest.approx(
        2 * np.array(zz), rel=0.02
    )
    odd = estimate.amplitude("01,10")
    assert float(odd) == pytest.approx(np.linalg.norm(state[1:3]), abs=2e-5)
    assert devices.distance(estimate.state, state) < estimate.radius(0.99)


@pytest.mark.parametrize(
    ("amplitude", "queries", "kind"),
    [(0.6, N, "plane"), (0, N, "state"), (1, N, "state"), (0.6, 400, "counting")],
)
def test_a_saved_learner_goes_on_as_it_would_have(amplitude, queries, kind, tmp_path):
    rng, path = np.random.default_rng(3), tmp_path / "learner.json"
    U, schedule = gate(amplitude, rng), Schedule(2, queries, projector=GOOD)
    learner = Learner(schedule, guess=U if amplitude == 0.6 else None)
    while not learner.done:
        learner.save(path)
        again, settings = Learner.load(path), learner.ask()
        for ours, theirs in zip(settings, again.ask(), strict=True):
            assert (ours.name, ours.shots) == (theirs.name, theirs.shots)
            np.testing.assert_array_equal(ours.after, theirs.after)
        table = devices.counts(settings, U, rng)
        learner.tell(table)
        again.tell(table)
    value = learner.estimate().amplitude(GOOD)
    assert (again.schedule, again.done, again._history.ending.kind) == (schedule, True, kind)
    assert float(again.estimate().amplitude(GOOD)) == float(value)
    assert covers(value, amplitude)


def test_more_shots_than_were_asked_for_are_used_and_leaked_ones_are_set_aside():
    rng = np.random.default_rng(4)
    U = gate(0.6, rng)

    def device(_, settings):
        counts = rng.multinomial(1024, devices.probabilities(settings, U))
        return np.column_stack([counts, np.ones(len(counts), int)])

    estimate = devices.learn(Schedule(2, N, projector=GOOD), U, rng, device=device).estimate()
    value = estimate.amplitude(GOOD)
    assert (estimate.fits, estimate.leaked) == (True, pytest.approx(1 / 1025))
    assert covers(value, 0.6)
    assert value.error < 0.3 / N


@pytest.mark.parametrize(("rounds_left", "turn"), [(7, 0.1), (1, 0.008)])
def test_a_gate_that_jumps_before_or_in_the_last_stage_raises_the_alarm(rounds_left, turn):
    rng, schedule = (
        np.random.default_rng(5),
        Schedule(2, 10**5, "depolarizing:0.002", projector=GOOD),
    )
    learner = Learner(schedule)
    while not learner.done:
        U = RYGate(1 + turn * (len(learner.powers) - learner.rounds <= rounds_left)).to_matrix()
        learner.tell(devices.counts(learner.ask(), U, rng, schedule.noise.kraus()))
    with pytest.warns(UserWarning, match="last stage contradict"):
        estimate = learner.estimate()
    assert not estimate.fits
    assert covers(estimate.amplitude(GOOD), np.cos(0.5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model does not fit")
@pytest.mark.parametrize(
    ("queries", "amplitude", "noise"),
    [(N, 0.6, "amplitude_damping:0.005"), (500, 0, "depolarizing:0.05")],
)
def test_the_interval_covers_under_noise_that_nobody_declared(queries, amplitude, noise):
    rng, schedule = np.random.default_rng(6), Schedule(2, queries, projector=GOOD)
    kraus, covered = np.asarray(Schedule(2, 1, noise).noise.kraus()), []
    for _ in range(20):
        estimate = devices.learn(schedule, gate(amplitude, rng), rng, kraus).estimate()
        covered.append(covers(estimate.amplitude(GOOD), amplitude))
    assert sum(covered) >= 18


@pytest.mark.slow
def test_simulate_reaches_three_over_n_and_matches_a_learner_on_qiskits_states():
    rng, schedule = np.random.default_rng(7), Schedule(2, N, projector=GOOD)
    gates = np.array([gate(0.6, rng) for _ in range(4000)])
    errors = simulate(jax.random.key(0), gates, schedule, column=0).values[:, 0] - 0.6
    simulated = float(np.mean(errors**2) ** 0.5)
    assert 2.4 < N * simulated < 3.0
    assert simulated == pytest.approx(schedule.error(gates[0, :, 0]), rel=0.15)
    assert abs(errors.mean()) < 0.05 * simulated

    def by_qiskit(settings, U):
        steps = Operator(U).compose(settings[0].between).power(settings[0].power - 1).compose(U)
        for setting in settings:
            state = Statevector.from_int(0, 2).evolve(setting.before).evolve(steps)
            yield rng.multinomial(setting.shots, state.evolve(setting.after).probabilities())

    learned = []
    for U in gates[:30]:
        learner = devices.learn(schedule, U, rng, device=lambda _, s, U=U: list(by_qiskit(s, U)))
        learned.append(float(learner.estimate().amplitude(GOOD)) - 0.6)
    assert np.mean(np.square(learned)) ** 0.5 == pytest.approx(simulated, rel=0.35)


@pytest.mark.slow
def test_a_run_on_faulty_pulses_costs_what_its_preview_says_and_covers():
    backend = relaxing(1, 3e-4).miscalibrated(0.02, 0.01)
    U = UnitaryGate(gate(0.6, np.random.default_rng(8)))
    options = {"epsilon": 2e-3, "observable": "Z", "column": 0}
    cost, estimate = preview(U, backend, **options), learned_on(backend, U, **options)
    value = estimate.expectation("Z")
    assert estimate.fits
    assert estimate.queries == pytest.approx(cost.queries, rel=0.02)
    assert estimate.calibration.circuits == cost.calibration_circuits
    assert covers(value, 2 * abs(backend.true_gate(U)[0, 0]) ** 2 - 1)
    assert 0.4 < np.ptp(value.interval()) / 2 / cost.radius < 2.5


def test_a_saved_run_is_only_for_its_own_values(tmp_path):
    circuit, backend = QuantumCircuit(1), AerSimulator(seed_simulator=1)
    circuit.ry(1.0, 0)
    options = {"queries": 300, "save": tmp_path / "run.json"}
    value = run(circuit, backend, observable="X", **options).expectation("X")
    assert covers(value, np.sin(1.0))
    assert float(run(circuit, backend, observable="X", **options).expectation("X")) == float(value)
    for other, reason in [("Z", "is for other values"), (None, "is for a value")]:
        with pytest.raises(ValueError, match=reason):
            run(circuit, backend, observable=other, **options)
    with pytest.raises(ValueError, match="already fixes the observable"):
        run(circuit, backend, schedule=Schedule(2, 300), observable="X")
