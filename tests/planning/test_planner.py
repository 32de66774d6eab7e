import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.special import betaincc, eval_jacobi, gammaln, roots_legendre
from scipy.stats import binom

import jaxqse as qse
from jaxqse._core._search import least
from jaxqse.law._chooser import log_success
from jaxqse.planning._alternatives import (
    analytic_failure,
    analytic_queries,
    counting_failure,
    counting_queries,
)
from jaxqse.probe._coefficients import analytic_coefficients, lowest_mode
from jaxqse.probe._confident_coefficients import confident_coefficients
from jaxqse.probe._split import Split
from jaxqse.probe._wavefunction import wavefunction

NODES, WEIGHTS = roots_legendre(120)


def success_factor(d, L, N, epsilon):
    """A with Pr[s ≤ ε²] = ‖f A‖², from SciPy's Jacobi polynomials."""
    a, b, q = d - 2, N - L, np.arange(L, -1, -1)[:, None]
    s = (NODES + 1) / 2 * epsilon**2
    log_norm = gammaln(q + a + 1) + gammaln(q + b + 1) - gammaln(q + 1) - gammaln(q + a + b + 1)
    weight = (2 * q + a + b + 1) * np.exp(a * np.log(s) + b * np.log1p(-s) - log_norm)
    return eval_jacobi(q, a, b, 1 - 2 * s) * np.sqrt(weight * WEIGHTS * epsilon**2 / 2)


def best_on_split(d, L, N, epsilon):
    return np.linalg.norm(success_factor(d, L, N, epsilon), 2) ** 2


def best_of_all_splits(d, n, epsilon):
    return max(best_on_split(d, L, n - (d - 1) * L, epsilon) for L in range(n // d + 1))


@pytest.mark.parametrize(
    ("d", "confidence", "queries", "success"),
    [
        (2, 0.95, 70, 0.9531090388410425),
        (2, 0.9999, 141, 0.999903090800239),
        (4, 0.95, 221, 0.9508938099097854),
        (4, 0.9999, 360, 0.9999018307368798),
    ],
)
def test_plans_match_independent_values_and_one_query_fewer_fails(d, confidence, queries, success):
    result = qse.plan(d, 0.05, confidence)
    assert result.queries == queries
    assert result.success_probability == pytest.approx(success, abs=1e-12)
    assert best_of_all_splits(d, queries - 1, 0.05) < confidence


@settings(max_examples=12)
@given(
    st.sampled_from([2, 3, 4, 6, 12]),
    st.floats(0.25, 0.97),
    st.sampled_from([1e-6, 0.2, 0.6, 0.95, 0.9999]),
)
def test_the_search_agrees_with_enumerating_every_split(d, epsilon, confidence):
    result = qse.plan(d, epsilon, confidence)
    probe, n = result.probe, result.queries
    own = np.square(np.asarray(probe.coefficients) @ success_factor(d, probe.L, probe.N, epsilon))
    assert result.success_probability == pytest.approx(own.sum(), rel=1e-8)
    assert own.sum() == pytest.approx(best_of_all_splits(d, n, epsilon), rel=1e-10)
    assert result.success_probability >= confidence
    assert n == 1 or best_of_all_splits(d, n - 1, epsilon) < confidence * (1 + 1e-12)


def test_simulated_success_rate_agrees_with_the_plan():
    result, shots = qse.plan(4, 0.05), 400_000
    truth = np.array([1, 2j, -1, 0.5]) / 2.5
    states = np.asarray(qse.estimate_state(jax.random.key(0), truth, result.probe, shots).states)
    missed = np.mean(1 - np.abs(states @ truth.conj()) ** 2 > 0.05**2)
    assert missed == pytest.approx(result.failure_probability, abs=4 * math.sqrt(0.05 / shots))


@pytest.mark.parametrize(("d", "epsilon"), [(2, 0.01), (4, 0.05), (100, 0.1), (1024, 0.05)])
def test_a_failure_probability_of_one_in_a_billion_keeps_its_digits(d, epsilon):
    result = qse.plan(d, epsilon, 1 - 1e-9)
    tail = float(qse.error_distribution(result.probe).sf(epsilon**2))
    assert result.failure_probability == pytest.approx(tail, rel=1e-8, abs=0)
    assert tail <= 1e-9
    L, N = result.probe.L, result.probe.N - 1
    L, N = sorted((L, N))
    fewer = qse.Probe(d, L, N, confident_coefficients(Split(d, L, N), epsilon))
    assert qse.error_distribution(fewer).sf(epsilon**2) > 1e-9


@pytest.mark.parametrize(
    ("d", "n", "epsilon"), [(2, 1, 1e-4), (2, 10**11, 1e-5), (60, 10**5, 0.03), (1024, 3, 0.999)]
)
def test_plain_copies_follow_the_beta_law(d, n, epsilon):
    failure = -math.expm1(log_success(Split(d, 0, n), epsilon))
    assert failure == pytest.approx(betaincc(d - 1, n + 1, epsilon**2), rel=1e-9, abs=0)


def test_a_long_probe_has_the_density_that_slepians_identity_demands():
    d, L, epsilon, step = 2, 200_000, 3e-5, 1e-4
    f = confident_coefficients(Split(d, L, L), epsilon)
    low, high = (log_success(Split(d, L, L), epsilon * math.sqrt(1 + h)) for h in (-step, step))
    slope = (high - low) / (2 * step * epsilon**2)
    assert -1e-7 < low < -1e-10
    assert wavefunction(Split(d, L, L), f, epsilon**2) ** 2 == pytest.approx(slope, rel=2e-6)


def test_a_strong_taper_gives_the_best_mean():
    f = confident_coefficients(Split(5, 40, 200), 0.05, taper=1e13)
    np.testing.assert_allclose(f, lowest_mode(Split(5, 40, 200))[1], atol=1e-8)


@given(st.integers(1, 10**9), st.floats(1, 1e10))
def test_least_finds_the_crossing_from_any_guess(answer, guess):
    def cost(k):
        return math.log((answer - 0.5) / k)

    assert least(cost, 1, 10**9, guess) == answer
    assert answer == 1 or least(cost, 1, answer - 1, guess) is None


@pytest.mark.parametrize(("d", "epsilon", "confidence"), [(4, 0.2, 0.99), (16, 0.5, 0.9)])
def test_alternatives_are_each_the_fewest(d, epsilon, confidence):
    def analytic(n):
        split = Split(d, n // (2 * d), n - (d - 1) * (n // (2 * d)))
        return np.square(analytic_coefficients(split) @ success_factor(*split, epsilon)).sum()

    successes = {
        "analytic": analytic,
        "copies": lambda n: best_on_split(d, 0, n, epsilon),
        "conjugate": lambda n: max(best_on_split(d, L, n - L, epsilon) for L in range(n // 2 + 1)),
    }
    expected = {
        name: next(n for n in range(1, 1000) if success(n) >= confidence)
        for name, success in successes.items()
    }
    assert qse.plan(d, epsilon, confidence).alternatives().items() > expected.items()


def test_the_papers_probe_is_searched_past_its_dips():
    failures = np.array([analytic_failure(16, n, 0.5) for n in range(1, 200)])
    dips = np.flatnonzero(np.diff(failures) > 1e-6)
    assert len(dips) >= 3
    for dip in dips:
        level = failures[dip] * (1 + 1e-9)
        found = analytic_queries(16, lambda n, x=level: failures[min(n, 199) - 1] - x, 150)
        assert found == 1 + np.argmax(failures <= level)


def test_an_alternative_past_its_limit_is_none(monkeypatch):
    monkeypatch.setattr("jaxqse.planning._alternatives.MAX_ANALYTIC_L", 30)
    assert qse.plan(4, 0.05).alternatives()["analytic"] is None


@pytest.mark.parametrize(("epsilon", "confidence"), [(0.3, 0.5), (0.2, 0.95), (0.1, 0.7)])
def test_shot_counting_is_the_fewest_at_the_worst_amplitude(epsilon, confidence):
    def worst(n):
        k = np.arange(n + 1)
        edges = np.sqrt(k / n)[:, None] + np.array([-1, 1]) * (epsilon + 1e-10)
        a = np.append(edges, np.linspace(0, 1, 101)).clip(0, 1)[:, None]
        return (binom.pmf(k, n, a**2) * (np.abs(np.sqrt(k / n) - a) > epsilon)).sum(1).max()

    n = counting_queries(epsilon, confidence)
    assert counting_failure(n, epsilon) == pytest.approx(worst(n), rel=1e-6)
    assert n == next(m for m in range(1, 1000) if worst(m) <= 1 - confidence)


def test_a_plan_in_float32_has_the_same_count_and_meets_its_target(float32):
    result = qse.plan(4, 0.05, 1 - 1e-9)
    assert (result.queries, result.probe.coefficients.dtype) == (587, np.float32)
    assert qse.error_distribution(result.probe).sf(0.05**2) < 1e-9


def test_a_plan_can_be_made_inside_jit():
    assert jax.jit(lambda: qse.plan(2, 0.3).probe.infidelity())() == pytest.approx(
        float(qse.plan(2, 0.3).probe.infidelity())
    )
    with pytest.raises(TypeError, match="epsilon cannot be traced"):
        jax.jit(lambda epsilon: qse.plan(2, epsilon))(0.3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((4, 0.0), {}, "epsilon must lie strictly between 0 and 1"),
        ((4, 1.0), {}, "epsilon must lie strictly between 0 and 1"),
        ((4, math.nan), {}, "epsilon must lie strictly between 0 and 1"),
        ((4, 0.1, 95), {}, "confidence must lie strictly between 0 and 1"),
        ((4, 0.1, 1 - 1e-14), {}, "confidence .* past the limit"),
        ((4, 1e-300), {}, "epsilon .* past the limit"),
        ((1, 0.1), {}, "d must be at least 2"),
        ((2**31, 0.1), {}, "d = .* past the limit"),
        ((2, 1e-8), {}, "past the limits .* L = 10,000,000"),
        ((2**30, 1e-3), {}, "past the limits"),
        ((2, 1e-8), {"task": "amplitude"}, "past the limits .* L = 500,000"),
        ((4, 0.1), {"task": "unitary"}, "task must be"),
        ((4, 0.1), {"rank": 2}, "plan for task 'amplitude'"),
        ((4, 0.1), {"task": "amplitude", "rank": 4}, "fixes the amplitude at 1"),
        ((4, 0.1), {"task": "amplitude", "rank": 5}, "rank must be less than d"),
    ],
)
def test_bad_targets_are_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        qse.plan(*arguments, **options)
