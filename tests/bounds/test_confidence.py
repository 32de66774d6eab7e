import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import linprog

import jaxqse as qse
from jaxqse.bounds._confidence import filtered_infidelity, query_floor
from jaxqse.planning._targets import fewest_split


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(2, 64), st.floats(0.05, 0.95), st.sampled_from([0.01, 2 / 3, 0.95, 1 - 1e-9]))
def test_the_floor_never_exceeds_the_planned_queries(d, epsilon, confidence):
    assert 0 <= query_floor(d, epsilon, confidence) <= fewest_split(d, epsilon, confidence).queries


def test_the_floor_is_near_the_plan_at_large_d():
    assert 1 < qse.plan(256, 0.01).queries / query_floor(256, 0.01, 0.95) < 1.17


@pytest.mark.parametrize(
    ("epsilon", "confidence", "k"), [(0.3, 0.9, 0), (0.1, 0.6, 3), (0.05, 0.95, 15)]
)
def test_no_law_of_the_error_has_a_higher_filtered_mean(epsilon, confidence, k):
    x = np.append(np.linspace(1e-6, np.pi / 2, 600), math.asin(epsilon))
    s, success = np.sin(x) ** 2, x <= math.asin(epsilon)
    squares = np.sin((2 * k + 1) * x) ** 2 / s
    # The largest ratio of two means is a linear program, once the denominator is scaled to 1.
    most = -linprog(-s * squares, [confidence - success], [0], [squares], [1]).fun
    assert most == pytest.approx(filtered_infidelity(epsilon, confidence, k), rel=1e-6)


def test_the_determinant_times_s_is_a_polynomial_of_degree_d():
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 8)).view(complex))[0]
    polynomial = np.linalg.det(U) - U[-1, -1] * np.linalg.det(U[:-1, :-1])
    assert np.linalg.det(U) * (1 - abs(U[-1, -1]) ** 2) == pytest.approx(polynomial, abs=1e-14)


@pytest.mark.parametrize("d", [2, 3, 4, 5, 30, 10**4, 10**7])
@pytest.mark.parametrize("epsilon", [0.01, 1e-5])
def test_the_corollary_follows_from_the_theorems_simple_forms(d, epsilon):
    m, k = d - 1, int((0.3 / math.asin(epsilon) - 1) / 2)
    degree = 0.01 * min(m**1.5 / epsilon, m / epsilon**2) + d * k
    floor = max(m**3 / (degree + d * d) ** 2, m**3 / (4 * (degree + m * m) * (degree + 1.25 * m)))
    assert filtered_infidelity(epsilon, 2 / 3, k) < 7.6 * epsilon**2 < floor


def test_a_target_that_a_blind_guess_meets_needs_no_query():
    assert query_floor(2, 0.9, 0.8) == 0  # Pr[s ≤ 0.81] = 0.81
