import jax
import numpy as np
import pytest
from scipy import stats

import jaxqse as qse
from jaxqse.amplitude._law import AmplitudeLaw, draw_amplitudes

KEY = jax.random.key(0)


def problem(d, rank, amplitudes):
    """Unitaries whose last columns have these amplitudes on the first `rank` basis states."""
    U = np.tile(np.eye(d), (len(amplitudes), 1, 1))
    U[:, 0, -1], U[:, -1, 0] = amplitudes, np.negative(amplitudes)
    U[:, 0, 0] = U[:, -1, -1] = np.sqrt(1 - np.square(amplitudes))
    return U, np.arange(d) < rank


@jax.jit
def reduced_shots(s, *settings):
    return draw_amplitudes(jax.random.key(1), lambda key: s, *settings)


@pytest.mark.optimised
def test_probabilities_are_unbiased():
    amplitudes = np.array([0, 0.6, 1])
    result = qse.estimate_amplitude(
        KEY, *problem(4, 1, amplitudes), qse.Probe.analytic(4, 8), 400_000
    )
    p = np.asarray(result.probabilities)
    assert (abs(p.mean(1) - amplitudes**2) < 4 * stats.sem(p, axis=1)).all()
    assert 4 * stats.sem(p[1]) < 0.01 * 0.36
    assert p.min() < 0 < 1 < p.max()
    np.testing.assert_allclose(result.amplitudes, np.sqrt(p.clip(0, 1)))


def test_a_matrix_projects_onto_its_own_range():
    W = stats.unitary_group.rvs(4, random_state=0)
    P, probe = W[:, :2] @ W[:, :2].conj().T, qse.Probe.analytic(4, 40_000)
    result = qse.estimate_amplitude(KEY, 0.6 * W[:, 0] + 0.8j * W[:, 3], P, probe, 10)
    np.testing.assert_allclose(result.amplitudes, 0.6, atol=1e-3)


@pytest.mark.parametrize(
    ("probe", "rank", "confidence"),
    [
        (qse.Probe.analytic(2, 4000), 1, 0.95),
        (qse.Probe.analytic(2, 1), 1, 0.8),
        (qse.Probe.optimal(3, 200), 2, 0.99),
        (qse.Probe(8, 0, 500, [1]), 3, 0.68),
        (qse.Probe(3, 2, 4, [1, -2, 1]), 1, 0.9),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_intervals_cover_at_every_amplitude(probe, rank, confidence):
    shots, scale = 60_000, min(float(probe.infidelity()) ** 0.5, 0.2)
    near = scale * np.array([0, 0.1, 0.5, 1, 2, 4])
    amplitudes = np.sin([*near, 0.5, *(np.pi / 2 - near)])
    result = qse.estimate_amplitude(KEY, *problem(probe.d, rank, amplitudes), probe, shots)
    low, high = map(np.asarray, result.interval(confidence))
    coverage = ((low <= amplitudes[:, None]) & (amplitudes[:, None] <= high)).mean(1)
    assert coverage.min() > confidence - 3 * (confidence * (1 - confidence) / shots) ** 0.5
    assert ((low >= 0) & (low < high) & (high <= 1)).all()


def test_interval_is_nearly_as_narrow_as_the_real_spread():
    probe = qse.Probe.analytic(64, 81920)
    result = qse.estimate_amplitude(KEY, *problem(64, 32, [0.5]), probe, 40_000)
    low, high = map(np.asarray, result.interval(0.95))
    spread = np.diff(np.quantile(result.amplitudes, [0.025, 0.975]))[0]
    assert np.mean((low <= 0.5) & (high >= 0.5)) >= 0.95
    assert (high - low).max() < 1.1 * spread
    worst_case = 2 * 2**0.5 * float(qse.error_distribution(probe).quantile(0.95)) ** 0.5
    assert worst_case > 5 * spread


@pytest.mark.parametrize(("d", "rank"), [(2, 1), (3, 2), (50, 1), (4096, 1000)])
@pytest.mark.parametrize("tail", [0.1, 1e-3, 1e-6])
def test_tails_at_amplitude_zero_are_a_product_of_betas(d, rank, tail):
    """With plain copies and a = 0, X = Beta(d−1, n+1) · Beta(rank, d−1−rank) is again a Beta."""
    n = 100 * d
    law = AmplitudeLaw(qse.error_distribution(qse.Probe(d, 0, n, [1])), d, rank, rare=tail < 4e-3)
    x = stats.beta(rank, n + d - rank).isf(tail)
    assert law.tails(0.0, np.arcsin(x**0.5))[1] == pytest.approx(tail, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "rank"), [(2, 1), (5, 1), (5, 3)])
def test_reduced_sampler_and_law_match_whole_states(d, rank):
    probe, shots = qse.Probe.optimal(d, 6 * d), 400_000
    law = qse.error_distribution(probe)
    whole = qse.estimate_amplitude(KEY, *problem(d, rank, [0.6]), probe, shots)
    s = law.sample(jax.random.key(2), shots)
    _, reduced = reduced_shots(s, d, rank, 0.6, probe.infidelity())
    assert stats.ks_2samp(whole.probabilities[0], reduced).pvalue > 1e-3
    errors, exact = abs(np.asarray(whole.amplitudes[0]) - 0.6), AmplitudeLaw(law, d, rank)
    assert exact.failure(0.6, np.quantile(errors, 0.8)) == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize("value", [False, True])
def test_a_trivial_projector_has_a_known_amplitude(value):
    result = qse.estimate_amplitude(KEY, [0.6, 0.8], [value] * 2, qse.Probe.analytic(2, 4000), 3)
    for found in (result.amplitudes, result.probabilities, *result.interval(0.95)):
        assert found.tolist() == [value] * 3


@pytest.mark.optimised
def test_traced_float32_intervals_equal_concrete_ones(float32):
    (U, mask), probe = problem(3, 1, [0, 0.5, 1]), qse.Probe.analytic(3, 6000)

    def intervals(U, mask):
        return qse.estimate_amplitude(KEY, U, mask, probe, 20).interval(0.95)

    np.testing.assert_allclose(jax.jit(intervals)(U, mask), intervals(U, mask), atol=1e-5)


def test_an_extreme_confidence_widens_the_interval():
    result = qse.estimate_amplitude(KEY, [0.6, 0.8], [True, False], qse.Probe.optimal(2, 10**5), 3)
    widths = [np.diff(result.interval(c), axis=0).mean() for c in (0.95, 0.999, 1 - 1e-13)]
    assert 0 < widths[0] < widths[1] < widths[2] < 1


@pytest.mark.parametrize("projector", [[[1, 1], [0, 0]], [[0.5, 0], [0, 1]], [True], [0.5, 1]])
def test_what_is_not_a_projector_is_refused(projector):
    with pytest.raises((ValueError, TypeError), match="projector"):
        qse.estimate_amplitude(KEY, [0.6, 0.8], projector, qse.Probe.analytic(2, 8))


def test_a_blind_probe_has_no_unbiased_estimate():
    with pytest.raises(ValueError, match="blind guess"):
        qse.estimate_amplitude(KEY, [0.6, 0.8], [True, False], qse.Probe(2, 1, 1, [1, 0]))
