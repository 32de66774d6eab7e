"""A stack of probes gives what its probes give one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jaxqse as qse
from tests.test_lowering import faults

STATE, GOOD = np.array([0.6, 0, 0.8j]), np.array([True, False, False])
KEYS = jax.random.split(jax.random.key(0), 5)


@pytest.fixture(scope="module")
def probes():
    rough = qse.Probe(3, 7, 7, np.random.default_rng(0).normal(size=8))
    named = [qse.Probe.optimal(3, 48), qse.Probe.analytic(3, 48), qse.Probe.analytic(3, 2)]
    return [*named, rough, qse.Probe.optimal(3, 600)]


def agree(function, probes, *arguments, rtol):
    found = jax.jit(jax.vmap(function))(qse.Probe.stack(probes), *arguments)
    for k, own in enumerate(zip(probes, *arguments, strict=True)):
        for ours, alone in zip(found, function(*own), strict=True):
            assert_allclose(ours[k], alone, rtol=rtol)


@given(st.integers(2, 40), st.lists(st.integers(1, 3000), min_size=1, max_size=5))
def test_a_stack_keeps_its_probes_and_their_means(d, queries):
    probes = [qse.Probe.analytic(d, n) for n in queries]
    stack = qse.Probe.stack(probes)
    assert_allclose(stack.infidelity(), [qse.analytic_infidelity(d, n) for n in queries], 1e-11)
    assert np.all(stack.queries == np.array(queries))
    for back, probe in zip(stack.unstack(), probes, strict=True):
        assert back.split == probe.split
        assert np.array_equal(back.coefficients, probe.coefficients)


def test_laws_are_those_of_each_probe(probes):
    def facts(probe):
        law, s = qse.error_distribution(probe), np.array([1e-4, 0.02, 0.6])
        return probe.queries, probe.infidelity(), law.mean(), law.pdf(s), law.sf(s)

    agree(facts, probes, rtol=1e-7)


def test_shots_are_those_of_each_probe(probes):
    def shots(probe, key):
        result = qse.estimate_state(key, STATE, probe, 64)
        return result.states, result.infidelities, result.expectation(GOOD * 1.0)

    agree(shots, probes, KEYS, rtol=1e-6)


@pytest.mark.parametrize("loss", [qse.design.MeanInfidelity(), qse.design.FailureProbability(0.1)])
def test_gradients_are_the_slopes_of_each_probes_loss(probes, loss):
    stack, rng = qse.Probe.stack(probes), np.random.default_rng(1)
    gradient = jax.jit(jax.vmap(jax.grad(loss)))(stack)
    for row, probe in zip(np.asarray(gradient.coefficients), probes, strict=True):
        f, step = np.asarray(probe.coefficients), 1e-6 * rng.normal(size=probe.L + 1)
        up, down = (float(loss(qse.Probe(*probe.split, f + way * step))) for way in (1, -1))
        assert_allclose(row[: probe.L + 1] @ step, (up - down) / 2, rtol=1e-4, atol=1e-14)
        assert not row[probe.L + 1 :].any()
    decayed = jax.tree.map(lambda x, slope: 0.3 * x - 1e-3 * slope, stack, gradient)
    assert [probe.split for probe in decayed.unstack()] == [probe.split for probe in probes]


def test_a_shot_has_the_slope_of_the_same_seeds_shot(probes):
    def total(probe):
        return qse.error_distribution(probe).sample(KEYS[0], 8).sum()

    stack = qse.Probe.stack(probes[:2])
    gradient = jax.jit(jax.vmap(jax.grad(total)))(stack).coefficients
    for row, probe in zip(np.asarray(gradient), probes, strict=False):
        f, step = np.asarray(probe.coefficients), 1e-4 * np.cos(np.arange(probe.L + 1))
        up, down = (float(total(qse.Probe(*probe.split, f + way * step))) for way in (1, -1))
        assert_allclose(row[: probe.L + 1] @ step, (up - down) / 2, rtol=5e-3)


def test_a_float32_stack_keeps_three_digits_and_lowers_for_accelerators(float32):
    sizes = [30, 200, 20_000]
    stack = qse.Probe.stack([qse.Probe.analytic(64, n) for n in sizes])
    means = jax.vmap(lambda probe: qse.error_distribution(probe).mean())
    assert_allclose(jax.jit(means)(stack), [qse.analytic_infidelity(64, n) for n in sizes], 1e-3)
    assert faults(means, stack) == set()


def test_traced_queries_do_not_wrap_round_without_float64(float32):
    stack = qse.Probe.stack([qse.Probe(2, 0, n, [1.0]) for n in (5, 10**11)])
    assert_allclose(jax.vmap(lambda probe: probe.queries)(stack), [5, 1e11], 1e-6)


def test_probes_of_one_split_serve_the_likelihood_too():
    probes, U = [qse.Probe.analytic(2, 4), qse.Probe.optimal(2, 4, L=1)], np.eye(2)
    agree(lambda probe: [qse.likelihood(probe, U, U)], probes, rtol=1e-12)


def test_traced_coefficients_can_be_stacked():
    def mean(f):
        return qse.Probe.stack([qse.Probe(2, 1, 3, f), qse.Probe.analytic(2, 9)]).infidelity()

    expected = qse.Probe(2, 1, 3, [3, 4]).infidelity(), qse.analytic_infidelity(2, 9)
    assert_allclose(jax.jit(mean)(jnp.array([3.0, 4.0])), expected)


def test_amplitudes_and_outcomes_take_a_stack(probes):
    def run(probe):
        result = qse.estimate_amplitude(KEYS[0], STATE, GOOD, probe, 2)
        return result.amplitudes, qse.measure(KEYS[0], STATE, probe, 2)

    amplitudes, outcomes = jax.eval_shape(jax.vmap(run), qse.Probe.stack(probes))
    assert (amplitudes.shape, outcomes.shape) == ((5, 2), (5, 2, 3, 3))


@pytest.mark.parametrize(
    "call",
    [
        lambda probe: qse.likelihood(probe, STATE, STATE),
        lambda probe: qse.error_distribution(probe, "depolarizing:0.1"),
        lambda probe: qse.estimate_state(KEYS[0], np.eye(3), probe, noise="dephasing:0.1"),
        lambda probe: qse.noisy_performance(probe, "depolarizing:0.1"),
        lambda probe: qse.combine(np.eye(3), probe),
        lambda probe: qse.combine(qse.StateEstimate(jnp.eye(3) + 0j, jnp.zeros(3), probe)),
        qse.optimize_probe,
    ],
)
def test_what_needs_one_split_refuses_a_stack(probes, call):
    with pytest.raises(qse.Refusal, match=r"stack of several splits.*unstack"):
        jax.vmap(call)(qse.Probe.stack(probes))


def test_bad_stacks_are_refused(probes):
    for bad, words in [
        ([], "empty"),
        (probes[0], "list of probes"),
        ([probes[0], 3], r"probes\[1\] must be a Probe"),
        ([probes[0], qse.Probe.analytic(2, 4)], "one dimension"),
    ]:
        with pytest.raises(qse.Refusal, match=words):
            qse.Probe.stack(bad)
    with pytest.raises(qse.Refusal, match=r"whole stack.*vmap"):
        qse.error_distribution(qse.Probe.stack(probes))
