import math

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import beta

import jaxqse as qse
from jaxqse.amplitude._law import AmplitudeLaw
from jaxqse.law._chooser import head_of_law
from jaxqse.planning import _amplitude_search
from jaxqse.planning._amplitude_search import MARGIN, worst_failures

D, EPSILON, SHOTS = 6, 0.03, 100_000


@pytest.fixture(scope="module")
def any_rank():
    return qse.plan(D, EPSILON, task="amplitude")


def miss_rates(probe, rank):
    rates = []
    for seed, a in enumerate([0, 1.001 * EPSILON, 2 * EPSILON, 0.5, 1 - 1.001 * EPSILON, 1]):
        state = np.zeros(D)
        state[[0, -1]] = a, math.sqrt(1 - a * a)
        key, good = jax.random.key(seed), np.arange(D) < rank
        estimates = np.asarray(qse.estimate_amplitude(key, state, good, probe, SHOTS).amplitudes)
        rates.append(np.mean(np.abs(estimates - a) > EPSILON))
    return rates


@pytest.mark.optimised
def test_the_simulated_worst_case_is_the_planned_one(any_rank):
    one = qse.plan(D, EPSILON, task="amplitude", rank=1)
    assert one.queries < any_rank.queries
    for result, ranks in [(one, [1]), (any_rank, [1, 3, D - 1])]:
        worst = max(max(miss_rates(result.probe, rank)) for rank in ranks)
        assert worst < result.failure_probability <= 0.05
        assert worst == pytest.approx(result.failure_probability / MARGIN, rel=0.06)


def test_a_states_plan_would_miss_small_amplitudes():
    assert worst_failures(qse.plan(D, EPSILON).probe, [D - 1], EPSILON)[0] > 0.2


def test_the_papers_probe_needs_more_and_no_fewer_than_reported(any_rank):
    n = any_rank.alternatives()["analytic"]
    assert n > any_rank.queries
    enough, short = (
        max(worst_failures(qse.Probe.analytic(D, m), range(1, D), EPSILON, heavy=True))
        for m in (n, n - 1)
    )
    assert enough <= 0.05 < short


def test_the_head_of_a_law_and_what_is_left_make_up_the_whole():
    probe = qse.Probe.analytic(8, 16_000)
    head, beyond = head_of_law(probe)
    edge = math.sin(head.table.start + head.table.width * head.table.polynomials.shape[1]) ** 2
    assert beyond > 1e-9
    assert beyond == pytest.approx(float(qse.error_distribution(probe).sf(edge)), rel=1e-4)


@pytest.mark.parametrize(("d", "rank", "n"), [(8, 4, 1500), (64, 32, 2500), (500, 20, 4000)])
def test_far_tails_match_a_one_dimensional_integral(d, rank, n):
    """With plain copies and amplitude 0, the raw weight on the projector is Beta × Beta."""
    probe, epsilon = qse.Probe(d, 0, n, [1.0]), 0.13 if d < 100 else 0.1
    leak = 1 / (n + d)
    x = (1 - leak * d) * epsilon**2 + leak * rank
    s, share = beta(d - 1, n + 1), beta(rank, d - 1 - rank)
    exact = quad(
        lambda t: s.pdf(t) * share.sf(x / t), x, s.isf(1e-16), epsabs=0, epsrel=1e-6, limit=200
    )[0]
    assert 1e-10 < exact < 1e-4
    found = AmplitudeLaw(head_of_law(probe)[0], d, rank, rare=True).failure(0.0, epsilon)
    assert found == pytest.approx(exact, rel=0.06, abs=0)


def test_an_amplitude_plan_works_in_float32(float32):
    result = qse.plan(3, 0.1, task="amplitude", rank=1)
    assert result.probe.coefficients.dtype == np.float32
    assert 0.04 < result.failure_probability <= 0.05


@pytest.mark.parametrize(("d", "n", "epsilon"), [(2, 40, 0.1), (5, 900, 0.03), (64, 10**4, 0.03)])
def test_a_first_look_at_the_amplitudes_loses_no_worst_case(d, n, epsilon, monkeypatch):
    probe, ranks = qse.Probe.optimal(d, n), sorted({1, d // 2, d - 1})
    sketched = worst_failures(probe, ranks, epsilon)
    monkeypatch.setattr(_amplitude_search, "_SKETCH", 1)
    assert sketched == pytest.approx(worst_failures(probe, ranks, epsilon), rel=1e-12)
