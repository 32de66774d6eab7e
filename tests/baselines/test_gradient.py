import math
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import special, stats

from jaxqse.baselines import _gradient
from jaxqse.baselines._gradient import METHODS, PERIOD, jacobi_anger_degree, normalisation

KEY = jax.random.key(0)


def jordan(state, shift, M, oracle):
    """The chance of each outcome of Jordan's algorithm, from the state vector of all registers."""
    points = (np.arange(M) + 0.5) / M - 0.5
    x = np.stack(np.meshgrid(*[points] * len(state), indexing="ij"), axis=-1)
    vector = oracle(x @ state) * np.exp(2j * np.pi * x @ shift) / M ** (len(state) / 2)
    return abs(np.fft.fftn(vector, norm="ortho")) ** 2


def fejer(u, M):
    return (np.sinc(u) / np.sinc(u / M)) ** 2


def test_a_state_vector_run_gives_each_coordinate_its_own_phase_estimation():
    d, M, random = 2, 12, np.random.default_rng(0)
    state, shift = stats.uniform_direction(2 * d).rvs(random_state=random), random.random(2 * d)
    laws = fejer(np.arange(M) - (state * M / PERIOD + shift)[:, None], M)
    model = np.einsum("a,b,c,d->abcd", *laws)
    ideal = jordan(state, shift, M, lambda y: np.exp(2j * np.pi * y * M / PERIOD))
    np.testing.assert_allclose(ideal, model, atol=1e-13)

    nu, k = normalisation(d, M), np.arange(_gradient.oracle_queries(d, M) // 2 + 1)
    series = np.where(k, 2, 1) * 1j**k * special.jv(k, 2 * np.pi * nu * M / PERIOD)
    charged = jordan(state, shift, M, lambda y: np.polynomial.chebyshev.chebval(y / nu, series))
    assert 0 < np.abs(charged - model).sum() / 2 < 1 / M


@pytest.mark.optimised
def test_offsets_modulo_M_have_the_law_of_phase_estimation():
    M, edges = 12, np.linspace(-6, 6, 49)
    draw = jax.jit(partial(_gradient.draw_offsets, shape=(10**6,), dtype=np.float64))
    counts = np.histogram((np.asarray(draw(KEY)) + M / 2) % M - M / 2, edges)[0]
    nodes, weights = np.polynomial.legendre.leggauss(8)
    chances = fejer(edges[:-1, None] + (nodes + 1) / 8, M) @ weights / 8
    assert stats.chisquare(counts, 10**6 * chances).pvalue > 1e-3


@pytest.mark.optimised
def test_the_sampler_has_the_mean_error_of_registers_that_are_measured():
    d, M, rounds, shots, random = 2, 8, 3, 150_000, np.random.default_rng(1)
    states = stats.uniform_direction(2 * d).rvs(shots, random_state=random)
    readings = []
    for shift in random.random((rounds, shots, 2 * d)):
        # The test above shows that the registers stay unentangled, so each has its own vector.
        vectors = np.exp(2j * np.pi * (states / PERIOD + shift / M)[..., None] * np.arange(M))
        chances = abs(np.fft.fft(vectors) / M) ** 2
        outcomes = (chances.cumsum(-1) < random.random((shots, 2 * d, 1))).sum(-1)
        readings.append((((outcomes - shift) / M + 0.5) % 1 - 0.5) * PERIOD)
    estimates = np.median(readings, axis=0).clip(-1, 1).view(complex)
    overlaps = abs((states.view(complex).conj() * estimates).sum(1)) ** 2
    literal = 1 - overlaps / (abs(estimates) ** 2).sum(1)
    drawn = jax.jit(partial(_gradient.draw, d, rounds, shape=(shots,)))(KEY, np.array(PERIOD / M))
    assert stats.ks_2samp(literal, drawn).pvalue > 1e-3
    assert np.mean(drawn) == pytest.approx(literal.mean(), rel=0.012)


@pytest.mark.parametrize(
    ("time", "error"), [(6.3, 0.25), (80.0, 0.01), (1001.0, 1e-3), (3e4, 1e-5)]
)
def test_the_degree_is_enough_and_hardly_more(time, error):
    def tail(degree):
        return 2 * abs(special.jv(np.arange(degree + 1, degree + 2000), time)).sum()

    degree = jacobi_anger_degree(time, error)
    assert tail(degree) <= error < tail(math.floor(0.97 * degree))


def test_nearly_every_grid_point_is_shorter_than_the_normalisation():
    d, M = 64, 16
    x = (np.random.default_rng(0).integers(M, size=(10**4, 2 * d)) + 0.5) / M - 0.5
    assert np.linalg.norm(x, axis=1).max() < normalisation(d, M) < 0.75 * math.sqrt(d / 2)


@given(st.integers(2, 2**16), st.integers(10**3, 10**15))
def test_the_schedule_has_the_most_points_that_fit(d, n):
    n += _gradient.oracle_queries(d, 4)
    rounds, M = _gradient.schedule(d, n)
    assert (
        METHODS["gradient"].state(d, n).queries <= n < rounds * _gradient.oracle_queries(d, M + 1)
    )


@pytest.mark.optimised
def test_the_error_is_that_of_the_medians_variance_even_in_float32(float32):
    d, draw = 16, jax.jit(partial(_gradient.draw, 16, 5, shape=(4000,)))
    for n in (10**5, 10**12):
        rounds, M = _gradient.schedule(d, n)
        mean = float(draw(KEY, np.float32(PERIOD / M)).mean())
        assert mean / _gradient.median_variance(rounds, M) == pytest.approx(2 * (d - 1), rel=0.03)
        assert 12.5 < n * mean**0.5 / d < 14.5


@pytest.mark.parametrize(
    ("d", "n", "message"), [(4, 9, "at least"), (2**17, 10**9, "at most 65,536")]
)
def test_a_point_out_of_reach_is_refused(d, n, message):
    with pytest.raises(ValueError, match=message):
        METHODS["gradient"].state(d, n)
