import jax
import numpy as np
import pytest
from scipy.stats import unitary_group

import jaxqse as qse
from jaxqse.sequential._choice import reported_radius, suited_schedule


def test_a_limit_on_the_run_gives_a_noisy_plan_that_compiles():

    plan = qse.plan(2, 0.01, noise="depolarizing:0.0005", max_run=62)
    assert plan.compilable
    assert 50 < plan.probe.queries <= 62
    assert plan.failure_probability <= 0.05
    assert plan.queries < plan.alternatives()["copies"] / 10


def test_a_limit_that_one_run_keeps_changes_only_the_alternatives():
    plan = qse.plan(4, 0.05, max_run=221)
    assert (plan.runs, plan.queries, plan.compilable) == (1, 221, False)
    assert plan.alternatives().keys() == {"copies", "conjugate", "sequential"}


@pytest.mark.parametrize(("d", "n"), [(2, 62), (2, 63), (3, 2), (4, 9), (4, 10), (8, 1)])
def test_compilable_is_whether_an_experiment_takes_the_probe(d, n):
    pytest.importorskip("qiskit")
    from jaxqse.circuits._experiment import buildable_probe

    probe = qse.Probe.optimal(d, n)
    try:
        built = bool(buildable_probe(probe, measured=True))
    except qse.Refusal:
        built = False
    assert qse.Plan(probe, 0.1, 0.9, "state", None, 0.9, 0.1).compilable == built


@pytest.mark.slow
def test_several_noiseless_runs_meet_their_confidence_with_little_to_spare():
    plan, trials, truth = qse.plan(2, 0.1, max_run=6), 5000, np.array([0.6, 0.8j])
    assert plan.probe.queries <= 6 < plan.queries

    def run(key):
        return qse.combine(qse.estimate_state(key, truth, plan.probe, plan.runs)).state

    states = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), trials))
    missed = np.mean(1 - np.abs(np.asarray(states) @ truth.conj()) ** 2 > 0.1**2)
    assert 0.025 < missed < plan.failure_probability + 3 * np.sqrt(0.05 / trials)


@pytest.mark.parametrize(
    ("d", "epsilon", "confidence", "noise", "max_run"),
    [
        (2, 0.3, 0.5, None, None),
        (3, 1e-4, 0.98, None, 40),
        (16, 1e-3, 0.9, "depolarizing:0.01", None),
    ],
)
def test_a_sequential_plan_is_the_least_that_predicts_the_target(
    d, epsilon, confidence, noise, max_run
):
    plan = qse.plan(d, epsilon, confidence, noise=noise, max_run=max_run, method="sequential")
    assert (plan.probe, plan.method, plan.d) == (None, "sequential", d)
    assert plan.queries == plan.schedule.queries > plan.lower_bound
    assert max(plan.schedule.powers) <= (max_run or plan.queries)
    fewer = suited_schedule(d, int(0.95 * plan.queries), noise, max_power=max_run)
    radii = [reported_radius(schedule, confidence) for schedule in (plan.schedule, fewer)]
    assert plan.schedule.radius(confidence) <= radii[0] <= epsilon < radii[1]
    assert confidence <= plan.success_probability <= 0.99
    assert plan.schedule.radius(plan.success_probability) <= epsilon * (1 + 1e-5)


@pytest.mark.parametrize("noise", ["depolarizing:0.002", "amplitude_damping:0.003"])
def test_a_plan_under_any_noise_is_balanced_so_that_its_kind_does_not_matter(noise):
    plan = qse.plan(2, 3e-4, method="sequential", noise=noise)
    assert plan.schedule.balanced
    assert plan.strength == pytest.approx(0.002, rel=0.01)


def test_a_plan_that_no_counts_could_vouch_for_says_so():
    with pytest.warns(UserWarning, match="only if the noise is just as declared"):
        plan = qse.plan(6, 1e-3, method="sequential", noise="depolarizing:0.002")
    assert plan.schedule.radius() <= 1e-3


@pytest.mark.slow
def test_a_sequential_plan_meets_its_confidence_in_simulation():
    plan = qse.plan(2, 1e-3, method="sequential")
    gates = unitary_group.rvs(2, 512, random_state=0)
    runs = qse.sequential.simulate(jax.random.key(0), gates, plan.schedule, 8)
    assert np.mean(runs.infidelities <= 1e-6) == pytest.approx(plan.success_probability, abs=0.01)


def test_each_method_lists_the_other_where_it_can_serve():
    parallel, sequential = (qse.plan(4, 0.01, method=m) for m in ("parallel", "sequential"))
    assert parallel.alternatives()["sequential"] == sequential.queries
    assert sequential.alternatives()["parallel"] == parallel.queries
    assert "sequential" not in qse.plan(257, 0.3).alternatives()
    assert "sequential" not in qse.plan(2, 0.3, 0.999).alternatives()
    with pytest.raises(qse.Refusal, match="'parallel' or 'sequential'"):
        qse.plan(2, 0.1, method="optimal")
