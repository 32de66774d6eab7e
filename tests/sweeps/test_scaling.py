"""The paper's theorem and both corollaries, as exponents fitted to sweeps."""

import numpy as np
import pytest

import jaxqse as qse


def exponents(rows, column):
    """The p and q of the fit error = C dᵖ n^q."""
    d, n, error = np.log([[row[name] for name in ("d", "queries_used", column)] for row in rows]).T
    return np.linalg.lstsq(np.column_stack([np.ones_like(d), d, n]), error)[0][1:]


def past_the_knee(method="analytic", dims=(16, 48), **options):
    sweeps = (qse.sweep(d, [60 * d**2, 240 * d**2], method, **options) for d in dims)
    return [row for result in sweeps for row in result.rows]


def test_the_theorem_holds_with_constant_two_and_no_less():
    rows = qse.sweep([2, 3, 10, 100, 1000], [3**k for k in range(28)], shots=0).rows
    d, n, mean = np.array([[r["d"], r["queries"], r["expected_infidelity"]] for r in rows]).T
    assert 1.99 < (mean * n * (n + d**2) / d**3).max() < 2


def test_state_estimation_takes_d_to_the_three_halves_over_epsilon_past_the_knee():
    rows = past_the_knee(shots=10**5)
    np.testing.assert_allclose(exponents(rows, "expected_infidelity"), [3, -2], atol=0.04)
    np.testing.assert_allclose(exponents(rows, "quantile_90"), [3, -2], atol=0.06)


def test_state_estimation_takes_d_over_epsilon_squared_before_the_knee():
    rows = qse.sweep([10**4, 2 * 10**4], [10**6, 2 * 10**6], shots=0).rows
    np.testing.assert_allclose(exponents(rows, "expected_infidelity"), [1, -1], atol=0.04)


@pytest.mark.parametrize(("amplitude", "power"), [(0.0, 1.5), (0.6, 1.0)])
def test_an_amplitude_takes_at_worst_d_to_the_three_halves_over_epsilon(amplitude, power):
    rows = past_the_knee(task="amplitude", amplitude=amplitude, shots=0)
    np.testing.assert_allclose(exponents(rows, "expected_amplitude_error"), [power, -1], atol=0.05)


def test_counting_takes_one_over_epsilon_squared_at_any_d():
    rows = past_the_knee("counting", task="amplitude", amplitude=0.6, shots=0)
    np.testing.assert_allclose(exponents(rows, "expected_amplitude_error"), [0, -0.5], atol=0.01)
