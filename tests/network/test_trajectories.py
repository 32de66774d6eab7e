import jax
import numpy as np
import pytest
from scipy import stats

import jaxqse as qse
from jaxqse.channels._noise import PerQuery
from jaxqse.network.shots import _trajectories
from tests.network import brute
from tests.network.brute import lopsided

KEY = jax.random.key(0)


def draw_trajectories(key, probe, kraus, U, shots):
    """Through the network, even if the channel is depolarizing."""
    noise = PerQuery(probe.d, kraus[None]) if probe.L else qse.Channel(kraus)
    return _trajectories.draw_trajectories(key, probe, noise, U, shots)


def assert_mean(samples, expected):
    errors = samples.std(0) / len(samples) ** 0.5
    np.testing.assert_array_less(abs(samples.mean(0) - expected), 4 * errors + 1e-12)


def test_shots_of_a_probe_with_a_block_match_the_density_matrix_to_one_percent():
    probe, kraus, U = qse.Probe(2, 1, 2, [0.8, 0.6]), lopsided(2), brute.unitaries(0, 2)
    run = qse.estimate_state(KEY, U, probe, 160_000, noise=kraus)
    conclusive = np.asarray(run.conclusive)
    states, s = np.asarray(run.states)[conclusive], np.asarray(run.infidelities)[conclusive]
    for samples, exact in zip((conclusive, s), brute.noisy_figures(probe, kraus, U), strict=True):
        assert 4 * stats.sem(samples.astype(float)) < 0.01 * exact
        assert_mean(samples, exact)
    columns, masses = brute.noisy_outcomes(probe, kraus, U)
    mean = np.einsum("k,ka,kb->ab", masses, columns, columns.conj()) / masses.sum()
    assert_mean(states[:, :, None] * states[:, None].conj(), mean)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("split", "shots"), [((2, 2, 3), 60_000), ((3, 1, 2), 40_000), ((3, 0, 3), 100_000)]
)
def test_shots_match_the_density_matrix_in_share_mean_state_and_infidelity(split, shots):
    d, probe = split[0], brute.signed(*split)
    U = brute.unitaries(0, d)
    named = [qse.network.dephasing(d, 0.2), qse.network.amplitude_damping(d, 0.2)]
    for kraus in [lopsided(d), *map(np.asarray, named)]:
        kraus = np.pad(kraus, [(0, d + 1 - len(kraus)), (0, 0), (0, 0)])  # one compilation
        columns, masses = brute.noisy_outcomes(probe, kraus, U)
        states, conclusive = map(np.asarray, draw_trajectories(KEY, probe, kraus, U, shots))
        assert_mean(conclusive, masses.sum())
        mean = np.einsum("k,ka,kb->ab", masses, columns, columns.conj()) / masses.sum()
        good, guesses = states[conclusive], states[~conclusive]
        assert_mean(good[:, :, None] * good[:, None].conj(), mean)
        assert_mean(abs(good @ U[:, -1].conj()) ** 2, (U[:, -1].conj() @ mean @ U[:, -1]).real)
        assert_mean(guesses[:, :, None] * guesses[:, None].conj(), np.eye(d) / d)


@pytest.mark.slow
def test_a_coherent_error_gives_the_clean_law_about_the_turned_state_in_float32(float32):
    probe, (U, error) = qse.Probe.optimal(2, 60), brute.unitaries(3, 2, 2)
    draw = jax.jit(lambda key: draw_trajectories(key, probe, error[None], U, 2000))
    states, conclusive = map(np.asarray, draw(KEY))
    s = abs(states @ (error @ U)[:, 0].conj()) ** 2
    assert conclusive.all()
    assert stats.kstest(s, qse.error_distribution(probe).cdf).pvalue > 0.01


@pytest.mark.slow
def test_a_state_cut_short_is_right_for_weak_noise_and_refused_for_strong(monkeypatch):
    monkeypatch.setattr(_trajectories, "_WHOLE_STATE", 1)
    probe, U = qse.Probe.optimal(3, 16, L=2), brute.unitaries(0, 3)
    weak, strong = (np.asarray(qse.network.depolarizing(3, p)) for p in (0.03, 0.9))
    states, conclusive = map(np.asarray, draw_trajectories(KEY, probe, weak, U, 2000))
    expected = qse.noisy_performance(probe, weak)
    assert_mean(conclusive, expected.conclusive)
    assert_mean(1 - abs(states[conclusive] @ U[:, -1].conj()) ** 2, expected.infidelity)
    with pytest.raises(ValueError, match="more occupations than the network can hold"):
        draw_trajectories(KEY, probe, strong, U, 2000)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda key: draw_trajectories(key, probe, weak, U, 5))(KEY)


def test_a_derivative_and_a_huge_job_are_refused_by_name():
    kraus, U = lopsided(2), np.eye(2)

    def total(f):
        return draw_trajectories(KEY, qse.Probe(2, 1, 1, f), kraus, U, 1)[0].real.sum()

    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(total)(np.ones(2))
    with pytest.raises(ValueError, match="fewer shots"):
        draw_trajectories(KEY, qse.Probe.analytic(2, 400), kraus, U, 10**6)
    with pytest.raises(ValueError, match="fewer queries"):
        draw_trajectories(KEY, qse.Probe.analytic(2, 10**5), kraus, U, 1)
