"""Plans for an expectation value, and for an amplitude on one register."""

import jax
import numpy as np
import pytest
from scipy.stats import binom

import jaxqse as qse
from jaxqse.baselines._discrete import brassard_outcomes
from jaxqse.planning._alternatives import ALTERNATIVES
from jaxqse.planning._targets import Target


def test_the_cost_of_an_expectation_on_one_register_hardly_grows_with_d():
    options = {"task": "expectation", "method": "sequential"}
    small, large = (qse.plan(d, 1e-6, **options).queries * 1e-6 for d in (2, 8))
    assert 10 < small < large < 15


def test_a_guess_at_the_amplitude_saves_queries_and_an_operator_gives_its_schedule():
    options = {"task": "amplitude", "method": "sequential", "projector": "1*"}
    anywhere, known = (qse.plan(4, 1e-4, amplitude=a, **options) for a in (None, 0.6))
    assert known.queries < anywhere.queries / 4
    assert known.schedule.error([0.8, 0, 0.6, 0]) == pytest.approx(1e-4 / 2, rel=0.1)
    others = known.alternatives()
    assert others.keys() == {"counting", "brassard"}
    assert others["counting"] == pytest.approx((1.96 * 0.4 / 1e-4) ** 2, rel=1e-3)


@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_counting_and_brassards_method_meet_an_expectations_target_with_little_to_spare(confidence):
    target, amplitudes = Target(2, 0.02, confidence, "expectation"), np.linspace(0.68, 0.74, 600)
    counting, brassard = (
        ALTERNATIVES["expectation"][x](target, 0) for x in ("counting", "brassard")
    )

    def by_counting(n, p):
        return binom.cdf(np.ceil(n * (p - 0.01)) - 1, n, p) + binom.sf(n * (p + 0.01), n, p)

    def by_brassard(n, p):
        values, chances = brassard_outcomes((n + 1) // 2, p**0.5)
        return chances[abs(values**2 - p) > 0.01].sum()

    for failure, n in [(by_counting, counting), (by_brassard, brassard)]:
        enough, fewer = (max(failure(k, a * a) for a in amplitudes) for k in (n, int(0.9 * n)))
        assert enough <= 1 - confidence < fewer


@pytest.mark.slow
def test_a_probe_planned_for_an_expectation_meets_the_target_in_the_hardest_state():
    plan = qse.plan(4, 0.1, task="expectation")
    state = np.array([1, 0, 1, 0]) / 2**0.5
    estimates = qse.estimate_state(jax.random.key(0), state, plan.probe, 10**5).expectation("ZI")
    failure = np.mean(abs(estimates) > 0.1)
    assert 0.04 < failure <= plan.failure_probability <= 0.05


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"task": "expectation", "observable": "Z"}, 'observable is for .* method="sequential"'),
        ({"method": "sequential", "amplitude": 0.5}, 'amplitude is for .* task="amplitude"'),
        ({"task": "expectation", "rank": 1}, "plan for task 'amplitude'"),
        ({"task": "expectation", "noise": "depolarizing:0.01"}, 'or method="sequential"'),
        ({"task": "amplitude", "method": "sequential", "rank": 1, "projector": "1"}, "fixes the"),
    ],
)
def test_an_option_of_another_task_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        qse.plan(2, 0.01, **options)
