import jax
import jax.numpy as jnp
import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy import stats

import jaxqse as qse

KEY = jax.random.key(0)
PROBE, NOISE = qse.Probe.analytic(3, 12), qse.Channel.depolarizing(3, 0.1)
STATE = np.array([0.9, 0.3j, 0.1**0.5])
SHOTS = 200_001  # two chunks that overlap by one shot
GOOD = np.array([True, False, False])

SMALL, DAMPING = qse.Probe.analytic(2, 3), qse.Channel.amplitude_damping(2, 0.4)


@pytest.fixture(scope="module")
def run():
    return qse.estimate_state(KEY, STATE, PROBE, SHOTS, noise=NOISE)


@pytest.fixture(scope="module")
def amplitude_run():
    return qse.estimate_amplitude(KEY, STATE, GOOD, PROBE, SHOTS, noise=NOISE)


def assert_mean(values, expected):
    values = np.asarray(values, float)
    assert abs(values.mean() - expected) < 4 * stats.sem(values)


def test_conclusive_shots_follow_the_noisy_law_and_not_the_clean_one(run):
    s, conclusive = np.asarray(run.infidelities), np.asarray(run.conclusive)
    np.testing.assert_allclose(s, 1 - abs(np.asarray(run.states) @ STATE.conj()) ** 2, atol=1e-12)
    assert stats.kstest(s[conclusive], qse.error_distribution(PROBE, NOISE).cdf).pvalue > 1e-3
    assert stats.kstest(s[conclusive], qse.error_distribution(PROBE).cdf).pvalue < 1e-30
    exact = qse.noisy_performance(PROBE, NOISE)
    assert_mean(conclusive, exact.conclusive)
    assert_mean(s[conclusive], exact.infidelity)
    assert_mean(s[conclusive] <= run.radius(0.9) ** 2, 0.9)


def test_an_inconclusive_shot_is_a_uniformly_random_state(run):
    guesses = np.asarray(run.states)[~np.asarray(run.conclusive)]
    for direction in (STATE, np.eye(3)[1]):
        assert (
            stats.kstest(abs(guesses @ direction.conj()) ** 2, stats.beta(1, 2).cdf).pvalue > 1e-3
        )


def test_expectations_are_unbiased_over_the_conclusive_shots_and_over_all(run, amplitude_run):
    conclusive = np.asarray(run.conclusive)
    for values in map(np.asarray, (run.expectation([1, 0, 0]), amplitude_run.probabilities)):
        assert 4 * stats.sem(values[conclusive]) < 0.01 * 0.81
        assert_mean(values[conclusive], 0.81)
        assert values.mean() == pytest.approx(values[conclusive].mean(), rel=1e-12)


def test_intervals_allow_for_the_noise_and_are_whole_for_a_guess(amplitude_run):
    low, high = map(np.asarray, amplitude_run.interval(0.9))
    conclusive = np.asarray(amplitude_run.conclusive)
    assert np.mean(low[conclusive] > 0.9) <= 0.05
    assert 0.04 < np.mean(high[conclusive] < 0.9) <= 0.05
    assert (low[~conclusive] == 0).all()
    assert (high[~conclusive] == 1).all()


def test_noise_of_strength_zero_gives_the_clean_shots():
    clean = qse.estimate_state(KEY, STATE, PROBE, SHOTS)
    assert clean.noise is None
    assert np.all(clean.conclusive)
    for noise in ("depolarizing:0", "dephasing:0"):
        result = qse.estimate_state(KEY, STATE, PROBE, SHOTS, noise=noise)
        np.testing.assert_allclose(result.states, clean.states, atol=1e-14)
        assert np.all(result.conclusive)
        assert result.radius() == clean.radius()


def test_a_result_from_vmap_keeps_its_radius(run):
    def twice(leaf):
        return jnp.stack([leaf, leaf])

    assert jax.tree.map(twice, run).radius() == run.radius()


def test_an_expectation_needs_a_conclusive_shot_that_tells_something():
    hopeless = qse.estimate_state(KEY, [1, 0], qse.Probe.analytic(2, 80), noise="depolarizing:0.9")
    with pytest.raises(ValueError, match=r"no shot is conclusive.*run more shots"):
        hopeless.expectation("Z")
    with pytest.raises(ValueError, match=r"blind guess.*weaker noise"):
        qse.estimate_state(KEY, [1, 0], SMALL, noise="depolarizing:1").expectation("Z")


def test_any_other_channel_acts_on_the_chosen_column_of_each_unitary():
    def shots(source, **options):
        return qse.estimate_state(KEY, source, SMALL, 4000, noise=DAMPING, **options)

    # Damping leaves |0> alone, so its three copies keep the clean mean of 1/5.
    damaged = qse.noisy_performance(SMALL, DAMPING).infidelity
    assert damaged > 0.4
    both = np.stack([np.eye(2), np.eye(2)[::-1]])
    for result, means in [(shots(both), (damaged, 0.2)), (shots(both, column=0), (0.2, damaged))]:
        for s, conclusive, mean in zip(result.infidelities, result.conclusive, means, strict=True):
            assert_mean(np.asarray(s)[np.asarray(conclusive)], mean)
    assert_mean(shots(QuantumCircuit(1)).infidelities, 0.2)


def test_any_other_channel_refuses_what_would_need_its_law():
    result = qse.estimate_state(KEY, np.eye(2), SMALL, 4000, noise=DAMPING)
    amplitudes = qse.estimate_amplitude(KEY, np.eye(2), "1", SMALL, 4000, noise=DAMPING)
    for method in (result.radius, lambda: result.expectation("Z"), amplitudes.interval):
        with pytest.raises(ValueError, match=r"needs depolarizing noise.*twirl"):
            method()
    with pytest.raises(ValueError, match="only a state; give a matrix or a circuit"):
        qse.estimate_state(KEY, [0, 1], SMALL, noise=DAMPING)
