import jax
import numpy as np
import pytest
from scipy.stats import binom

import jaxqse as qse
from jaxqse.inference._runs_bars import model_of
from jaxqse.planning._many_runs import candidate_run, conclusive_counts, fewest_runs
from jaxqse.planning._noisy_search import faultless_design
from jaxqse.planning._targets import Target

NOISE = qse.Channel.depolarizing(2, 0.05)


@pytest.fixture(scope="module")
def plan():
    return qse.plan(2, 0.15, noise=NOISE)


@pytest.mark.slow
def test_a_noisy_plan_meets_its_confidence_with_little_to_spare(plan):
    trials, truth = 5000, np.array([0.6, 0.8j])
    assert plan.queries == plan.runs * plan.probe.queries > plan.probe.queries

    def run(key):
        return qse.combine(qse.estimate_state(key, truth, plan.probe, plan.runs, noise=NOISE))

    combined = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), trials))
    errors = 1 - np.abs(np.asarray(combined.state) @ truth.conj()) ** 2
    missed = np.mean((errors > 0.15**2) | (combined.runs == 0))
    margin = 3 * np.sqrt(0.05 / trials)
    assert plan.failure_probability <= 0.05
    assert 0.7 * plan.failure_probability - margin < missed < plan.failure_probability + margin
    assert np.mean(combined.runs) / plan.runs == pytest.approx(plan.conclusive, rel=0.01)
    # Each trial's radius is that of its own number of conclusive runs.
    assert 0.95 - margin < np.mean(errors <= combined.radius() ** 2) < 0.965


def test_noisy_copies_are_each_worth_their_share_of_a_clean_one(plan):
    clean = np.ceil(np.log(0.05) / np.log(1 - 0.15**2) - 1)  # Pr[s > x] = (1 − x)^(n+1)
    assert plan.alternatives()["copies"] == np.ceil(clean * 0.975 / 0.95**2)
    assert plan.lower_bound <= qse.plan(2, 0.15).queries < plan.queries < clean


def test_the_command_reports_the_runs_and_the_verdict(cli, plan):
    arguments = "plan", "--dim", 2, "--epsilon", 0.15, "--noise", "depolarizing:0.05"
    record = cli(*arguments, "--json").json
    assert (record["runs"], record["queries"]) == (plan.runs, plan.queries)
    assert record["noise"]["conclusive"] == plan.conclusive
    out = cli(*arguments).out
    assert "noisy plain copies" in out
    assert "needs fewer queries than plain copies" in out
    assert f"in fewer than {plan.lower_bound} queries" in out


def test_the_command_says_when_plain_copies_win(cli):
    out = cli("plan", "--dim", 2, "--epsilon", 0.01, "--noise", "depolarizing:0.6").out
    assert "Plain copies win" in out


def test_no_noise_is_one_run_and_an_amplitude_has_no_lower_bound():
    plan = qse.plan(4, 0.05, noise=qse.Channel.depolarizing(4, 0))
    assert (plan.runs, plan.queries) == (1, 221)
    assert qse.Plan(plan.probe, 0.05, 0.95, "amplitude", None, 0.95, 0.05).lower_bound is None


@pytest.mark.parametrize(("runs", "conclusive"), [(1, 0.3), (40, 0.5), (7, 1.0), (10**7, 1e-3)])
def test_the_counts_of_conclusive_runs_never_overstate_the_binomial(runs, conclusive):
    counts, chances = conclusive_counts(runs, conclusive)
    assert (counts[0], chances.sum()) == (0, pytest.approx(1))
    at_least = chances[::-1].cumsum()[::-1]
    np.testing.assert_allclose(at_least, binom.sf(counts - 1, runs, conclusive), atol=1e-7)
    assert 0.999 * runs * conclusive < counts @ chances <= runs * conclusive + 1e-9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": qse.Channel.dephasing(2, 0.1)}, "needs depolarizing noise"),
        ({"noise": qse.Channel.depolarizing(3, 0.1)}, "dimension 3"),
        ({"noise": qse.Channel.depolarizing(2, 1)}, "weaker noise"),
        ({"noise": NOISE, "task": "amplitude"}, "use task 'state'"),
        ({"noise": NOISE, "confidence": 0.99999}, "limit of 0.9999"),
    ],
)
def test_what_cannot_be_planned_under_noise_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        qse.plan(2, 0.1, **arguments)


@pytest.mark.parametrize("radius", [None, 1.4])
def test_a_shorter_run_stands_in_for_a_long_one_on_the_safe_side(radius):
    target = Target(2, 4e-4, 0.95, strength=0.004)
    run = candidate_run(target, qse.Split(2, 120, 120), radius)
    itself = run._replace(model=model_of(run.probe, target.strength), target=target)
    assert run.model.law.probe.L == 48
    ours, exact = (fewest_runs(x.failure, 0.95, 3000) for x in (run, itself))
    assert exact <= ours <= 1.05 * exact


def test_faint_noise_leaves_one_run_that_is_past_the_noisy_laws_limit():
    design = faultless_design(Target(2, 1e-5, 0.95, strength=1e-9), 356050)
    assert 356050 < design.cost < 357000
    assert design.failure <= 0.05


@pytest.mark.parametrize("step", ["optimal_means", "candidate_run"])
def test_a_bug_in_the_search_is_not_taken_for_a_limit(step, monkeypatch):
    def bug(*arguments):
        raise ValueError("a bug")

    monkeypatch.setattr(f"jaxqse.planning._noisy_search.{step}", bug)
    with pytest.raises(ValueError, match="a bug"):
        qse.plan(2, 0.15, noise=NOISE)
