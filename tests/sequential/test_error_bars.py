"""A learner's error bars rest on its counts, however many those are."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import unitary_group

import jaxqse as qse
from jaxqse.sequential import Learner, Schedule
from jaxqse.sequential._choice import reported_radius
from jaxqse.sequential._estimate import estimate_of
from jaxqse.sequential._history import evened
from tests.sequential.devices import counts, distance, learn, probabilities

pytestmark = pytest.mark.filterwarnings("ignore:the model does not fit")
PAULIS = {"I": np.eye(2), "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": np.diag([1, -1])}
QUBIT, BALANCED = Schedule(2, 20_000), Schedule(2, 20_000, "dephasing:0.004", balanced=True)
GATES = unitary_group.rvs(2, 100, random_state=0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dephasing", "amplitude_damping"])
def test_the_radius_covers_under_noise_that_nobody_declared(kind, rng):
    kraus = getattr(qse.Channel, kind)(2, 0.01).kraus()
    estimates = [(learn(QUBIT, U, rng, kraus).estimate(), U[:, 0]) for U in GATES[:40]]
    assert sum(distance(x.state, truth) <= x.radius() for x, truth in estimates) >= 37


def test_the_same_counts_have_the_same_radius_whatever_noise_was_declared(rng):
    noise = qse.Channel.depolarizing(2, 0.004)
    history = learn(Schedule(2, 50_000, noise), GATES[0], rng, noise.kraus())._history
    undeclared = replace(history, schedule=Schedule._of(history.allocation, None))
    told, untold = history.evidence(), undeclared.evidence()
    assert told.bias == untold.bias > 0.003
    np.testing.assert_array_equal(told.law(2).means, untold.law(2).means)


def test_the_radius_that_is_reported_is_the_one_that_was_predicted(rng):
    kraus = BALANCED.noise.kraus()
    radii = [learn(BALANCED, U, rng, kraus).estimate().radius() for U in GATES[:7]]
    assert np.median(radii) == pytest.approx(reported_radius(BALANCED), rel=0.15)


def test_misread_bits_do_not_pass_for_decay(rng):
    schedule = Schedule(2, 10**7, "dephasing:0.003", balanced=True)
    kraus, misread = qse.Channel.depolarizing(2, 0.0018).kraus(), [[0.98, 0.02], [0.08, 0.92]]

    def device(_, settings):
        chances = probabilities(settings, GATES[0], kraus) @ misread
        return rng.multinomial([s.shots for s in settings], chances)

    estimate = learn(schedule, GATES[0], rng, device=device).estimate()
    low, high = estimate.decay_interval(0.99)
    assert 0.0008 < low < min(estimate.decay, 0.0018) <= max(estimate.decay, 0.0018) < high < 0.003


def test_a_laboratory_that_always_takes_1024_shots_gets_their_worth(rng, tmp_path):
    learner, spent = Learner(QUBIT), 0
    while not learner.done:
        settings = learner.ask()
        learner.tell(rng.multinomial(1024, probabilities(settings, GATES[0])))
        spent += 1024 * len(settings) * settings[0].power
    learner.save(tmp_path / "learner.json")
    estimate = Learner.load(tmp_path / "learner.json").estimate()
    assert (estimate.queries, estimate.leaked, bool(estimate.fits)) == (spent, 0, True)
    assert estimate.radius() == learner.estimate().radius()
    assert distance(estimate.state, GATES[0][:, 0]) < estimate.radius(0.999) < QUBIT.radius() / 5


def test_leaked_shots_are_set_aside_and_still_cost_their_queries(rng):
    def device(_, settings):
        table = counts(settings, GATES[0], rng, BALANCED.noise.kraus())
        lost = rng.binomial(table, 0.1)
        rows = zip((table - lost).tolist(), lost.sum(1).tolist(), strict=True)
        return [{"0": zeros, "1": ones, "2": leaked} for (zeros, ones), leaked in rows]

    estimate = learn(BALANCED, GATES[0], rng, device=device).estimate()
    assert (estimate.queries, bool(estimate.fits)) == (BALANCED.queries, True)
    assert estimate.leaked == pytest.approx(0.1, abs=0.02)
    assert distance(estimate.state, GATES[0][:, 0]) < estimate.radius(0.999)


def test_evened_counts_keep_the_proportions_and_scatter_as_their_worth_says(rng):
    asked, taken = np.array([2, 2, 4, 4]), np.array([1000, 3, 40, 8])
    found = [evened(table, asked) for table in rng.multinomial(taken, [0.5, 0.5], (4000, 4))]
    rows, worth = np.array([rows for rows, _ in found]), found[0][1]
    np.testing.assert_allclose(rows[0].sum(1), worth * asked)
    assert rows[..., 0].sum(1).var() == pytest.approx(worth * asked.sum() / 4, rel=0.07)


@pytest.mark.parametrize(("d", "column"), [(2, 1), (4, 2)])
def test_error_angles_are_those_of_the_rotation_after_the_gate(d, column, rng):
    angles = {"X": 0.05, "Z": -0.02} if d == 2 else {"ZX": 0.05, "IY": -0.02}
    paulis = {key: np.kron(*map(PAULIS.get, key)) if d == 4 else PAULIS[key] for key in angles}
    ideal = unitary_group.rvs(d, random_state=1)
    U = expm(-0.5j * sum(angle * np.array(paulis[key]) for key, angle in angles.items())) @ ideal
    estimate = learn(Schedule(d, 10_000 * d * d), U, rng, column=column).estimate()
    found = estimate.error_angles(-1j * ideal)
    assert len(found) == d * d - 1
    for key, angle in found.items():
        low, high = angle.interval(0.9999)
        assert low < angles.get(key, 0) < high
        assert angle.error < 0.003


@pytest.mark.slow
def test_error_angles_scatter_as_their_standard_errors_say(rng):
    found = [learn(QUBIT, U, rng).estimate().error_angles(U).values() for U in GATES[:60]]
    scores = np.array([angle.value / angle.error for angles in found for angle in angles])
    assert 0.8 < scores.std() < 1.15


def test_error_angles_need_all_of_a_gate_on_qubits(rng):
    whole, copies = (learn(x, GATES[0], rng)._history for x in (QUBIT, Schedule(2, 100)))
    for history, ideal, cause in [
        (whole, np.eye(4), "one 2 × 2 unitary"),
        (whole, np.ones((2, 2)), "not unitary"),
        (copies, np.eye(2), "plain copies"),
    ]:
        with pytest.raises(qse.Refusal, match=cause):
            estimate_of(history).error_angles(ideal)
