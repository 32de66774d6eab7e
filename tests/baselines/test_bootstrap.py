from functools import cache, partial

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import linalg, stats

from jaxqse.baselines import _bootstrap
from jaxqse.baselines._bootstrap import METHODS, parameters_of, queries_of, schedule

KEY = jax.random.key(0)


@cache
def kernel(d, shots):
    return jax.jit(partial(_bootstrap.draw, d, shape=(shots,)))


def infidelities(d, n, shots):
    return np.asarray(kernel(d, shots)(KEY, *parameters_of(*schedule(d, n))))


@given(st.integers(2, 256), st.integers(0, 10**15))
def test_the_schedule_spends_nearly_all_of_the_budget_and_no_more(d, spare):
    n = 2 * d * d + spare
    powers, copies = schedule(d, n)
    assert 0 <= n - queries_of(d, powers, copies) < 2 * d * powers[-1]
    assert [1, *powers[:-1]] == [(power + 1) // 2 for power in powers]
    assert min(copies) >= d


def test_a_last_power_of_seven_is_reached_without_a_tripling():
    assert schedule(64, 131_072)[0] == [1, 2, 4, 7]


def test_a_column_is_measured_with_the_beta_law_and_a_random_phase():
    columns = np.tile(np.array([[0.6], [0.8j], [0]]), 10**5)
    overlaps = (columns.conj() * jax.jit(_bootstrap.measure_columns)(KEY, columns, 7.0)).sum(0)
    assert stats.kstest(1 - abs(overlaps) ** 2, stats.beta(2, 8).cdf).pvalue > 1e-3
    assert stats.kstest(np.angle(overlaps), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3


def test_a_run_is_the_protocol_written_out_with_scipy():
    d, (powers, copies) = 3, ([1, 2, 3, 5], [60, 50, 40, 30])
    U, V, F = stats.unitary_group.rvs(d, random_state=1), np.eye(d), linalg.dft(d, "sqrtn")
    measure = jax.jit(_bootstrap.measure_columns)
    for j, (power, count) in enumerate(zip(powers, copies, strict=True)):
        residual = U @ V.conj().T
        if j:  # the same draws need the same global phase
            V *= np.exp(1j * np.angle(np.trace(residual)))
        W = np.linalg.matrix_power(U @ V.conj().T, power)
        A, B = np.hsplit(measure(jax.random.fold_in(KEY, j), np.hstack([W, W @ F]), 1.0 * count), 2)
        left, _, right = np.linalg.svd(A.conj().T @ B / F)
        phases = np.sign(left[:, 0]), np.sign(right[0].conj())
        estimate = linalg.polar(A * phases[0] + B * phases[1] @ F.conj().T)[0]
        V = linalg.expm(linalg.logm(estimate / np.sign(np.trace(estimate))) / power) @ V
    residual = U @ V.conj().T
    excess = jax.jit(_bootstrap.learn_unitary)(KEY, U, *parameters_of(powers, copies))
    np.testing.assert_allclose(
        excess + np.eye(d), residual / np.sign(np.trace(residual)), atol=1e-7
    )
    assert 1e-4 < np.abs(excess).max() < 0.08


def test_the_queries_are_a_few_d_squared_over_epsilon_even_in_float32(float32):
    d = 8
    for n in (10**4, 10**6, 10**12):
        errors = infidelities(d, n, 40)
        assert errors.dtype == np.float32
        assert 3.2 < n * errors.mean() ** 0.5 / d**2 < 4.4


@pytest.mark.parametrize(
    ("d", "n", "message"), [(4, 31, "at least 32"), (257, 10**9, "at most 256")]
)
def test_a_point_out_of_reach_is_refused(d, n, message):
    with pytest.raises(ValueError, match=message):
        METHODS["bootstrap"].state(d, n)
