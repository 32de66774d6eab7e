import math

import numpy as np
import pytest
from scipy import special, stats

import jaxqse as qse
from jaxqse.baselines._registry import METHODS


def test_each_method_names_its_access():
    assert {name: method.access for name, method in METHODS.items()} == {
        "analytic": "forward",
        "optimal": "forward",
        "copies": "copies",
        "unitary": "forward",
        "conjugate": "forward+conjugate",
        "counting": "copies",
        "brassard": "forward+inverse",
        "bootstrap": "forward",
        "gradient": "forward+inverse",
        "sequential": "forward",
    }


def test_all_leaves_out_the_slow_sampled_methods():
    rows = qse.sweep(2, 40, "all", shots=0).rows
    assert [row["method"] for row in rows] == list(METHODS)[:5]


def test_a_point_that_a_method_cannot_serve_is_reported_and_the_sweep_goes_on():
    with pytest.warns(UserWarning, match="gradient needs at least|d must be at most"):
        result = qse.sweep([2, 2**17], [3, 5000], "gradient", shots=100)
    assert [(row["d"], row["queries"]) for row in result.rows] == [(2, 5000)]
    assert len(result.failures) == 3


def test_copies_follow_the_beta_law():
    (row,) = qse.sweep(5, 12, "copies", shots=10**6).rows
    law = stats.beta(4, 13)
    assert row["expected_infidelity"] == pytest.approx(law.mean())
    assert row["mean_infidelity"] == pytest.approx(law.mean(), rel=2e-3)
    assert row["standard_error"] == pytest.approx(law.std() / 1e3, rel=3e-3)
    observed = [row[name] for name in ("median", "quantile_90", "quantile_95", "quantile_99")]
    np.testing.assert_allclose(observed, law.ppf([0.5, 0.9, 0.95, 0.99]), rtol=3e-3)


def test_for_a_qubit_conjugate_queries_give_the_published_fidelities_of_spins():
    published = [2 / 3, (3 + 3**0.5) / 6, (6 + 6**0.5) / 10, (5 + 15**0.5) / 10, 0.9114, 0.9306]
    for method in ("conjugate", "optimal"):
        found = [1 - METHODS[method].state(2, n).mean for n in range(1, 7)]
        np.testing.assert_allclose(found, published, atol=5e-5)


@pytest.mark.parametrize(("d", "n"), [(3, 1), (3, 8), (7, 21), (16, 100)])
def test_conjugate_is_the_smallest_jacobi_zero_over_all_shares_of_the_queries(d, n):
    zeros = [special.roots_jacobi(L + 1, d - 2, n - 2 * L)[0].max() for L in range(n // 2 + 1)]
    prediction = METHODS["conjugate"].state(d, n)
    assert prediction.mean == pytest.approx((1 - max(zeros)) / 2, rel=1e-10)
    assert prediction.queries == n


@pytest.mark.parametrize(("d", "n"), [(2, 7), (3, 20), (4, 60), (6, 30)])
def test_more_access_or_a_narrower_goal_never_hurts(d, n):
    mean = {name: METHODS[name].state(d, n).mean for name in list(METHODS)[:5]}
    assert mean["conjugate"] <= mean["optimal"] * (1 + 1e-12)
    assert mean["optimal"] <= min(mean["analytic"], mean["copies"], mean["unitary"]) * (1 + 1e-12)


@pytest.mark.parametrize(("d", "rank", "a"), [(2, 1, 0.6), (4, 1, 0.0), (5, 3, 0.9)])
def test_the_mean_amplitude_error_is_that_of_whole_state_vectors(d, rank, a):
    n, shots, random = 30, 10**6, np.random.default_rng(0)
    truth = np.zeros(d)
    truth[[0, -1]] = a, math.sqrt(1 - a * a)
    away = random.normal(size=(shots, 2 * d)).view(complex)
    away -= np.outer(away @ truth, truth)
    away /= np.linalg.norm(away, axis=1, keepdims=True)
    s = random.beta(d - 1, n + 1, (shots, 1))
    weight = np.square(abs(np.sqrt(1 - s) * truth + np.sqrt(s) * away))[:, :rank].sum(1)
    leak = 1 / (n + d)
    errors = abs(np.sqrt(np.clip((weight - leak * rank) / (1 - leak * d), 0, 1)) - a)
    mean = METHODS["copies"].amplitude(d, n, rank, a).mean
    assert mean == pytest.approx(errors.mean(), abs=3.5 * errors.std() / 1e3)


def test_the_mean_amplitude_error_resolves_the_narrow_law_at_amplitude_one():
    d, rank, n, random = 256, 128, 10**9, np.random.default_rng(0)
    lost = random.beta(d - 1, n + 1, 10**6) * random.beta(d - rank, rank - 1, 10**6)
    leak = 1 / (n + d)
    errors = 1 - np.sqrt(np.minimum((1 - lost - leak * rank) / (1 - leak * d), 1))
    assert METHODS["copies"].amplitude(d, n, rank, 1.0).mean == pytest.approx(errors.mean(), 5e-3)
