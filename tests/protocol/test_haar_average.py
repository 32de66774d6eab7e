import jax
import numpy as np
import pytest

import jaxqse as qse
from jaxqse.protocol import _haar_average
from tests.irreps.oracles import haar

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("probe", "engine"),
    [
        (lambda: qse.Probe.analytic(2, 4), "irreps"),
        (lambda: qse.Probe.analytic(4, 200), "jacobi"),
        (lambda: qse.Probe.optimal(2, 2000), "jacobi"),
        (lambda: qse.Probe.analytic(16, 10**4), "jacobi"),
        (lambda: qse.Probe(9, 0, 10**4, [1]), "jacobi"),
    ],
)
@pytest.mark.slow
def test_the_averages_are_one_and_the_exact_infidelity(probe, engine):
    probe = probe()
    average = qse.haar_average(KEY, probe, haar(probe.d, 0), 800_001, engine)
    found, exact = jax.device_get((average, probe.infidelity()))
    assert abs(found.normalisation - 1) < 3.5 * found.normalisation_error < 0.02
    assert abs(found.infidelity - exact) < 3.5 * found.infidelity_error < 0.01 * exact
    assert "normalisation=" in repr(average)


@pytest.mark.optimised
def test_the_errors_of_squeezed_samples_are_their_true_spread():
    probe, keys = qse.Probe.analytic(3, 60), jax.random.split(KEY, 2000)
    found = jax.vmap(lambda key: qse.haar_average(key, probe, np.eye(3), 1000))(keys)
    misses = (found.infidelity - probe.infidelity()), found.normalisation - 1
    for miss, error in zip(
        misses, (found.infidelity_error, found.normalisation_error), strict=True
    ):
        assert np.mean(np.square(miss)) == pytest.approx(np.mean(np.square(error)), rel=0.1)
    assert np.mean(found.infidelity) == pytest.approx(float(probe.infidelity()), rel=0.004)


def test_every_engine_weighs_the_same_outcomes():
    probe, U = qse.Probe.analytic(3, 12), haar(3, 0)
    first, second = (qse.haar_average(KEY, probe, U, 900, name) for name in ("jacobi", "network"))
    np.testing.assert_allclose(jax.tree.leaves(first), jax.tree.leaves(second), rtol=1e-9)


def test_a_peak_that_float32_cannot_resolve_is_refused(float32):
    with pytest.raises(qse.LimitError, match="jax_enable_x64"):
        qse.haar_average(KEY, qse.Probe(2, 0, 10**12, [1]), np.eye(2), 100)


@pytest.mark.optimised
def test_errors_and_effective_samples_match_their_closed_forms():
    # Plain copies at d = 2: w = (n + 1)(1 − s)^n with s uniform, and the mean of s is 1/(n + 2).
    n, samples = 3, 400_000
    average = qse.haar_average(KEY, qse.Probe(2, 0, n, [1.0]), haar(2, 1), samples, focus=False)
    s = np.polynomial.Polynomial([0, 1])
    square = ((n + 1) * (1 - s) ** n) ** 2
    second_moment = square.integ()(1)
    variance = (square * (s - 1 / (n + 2)) ** 2).integ()(1)
    np.testing.assert_allclose(
        [average.effective_samples, average.normalisation_error, average.infidelity_error],
        [samples / second_moment, *np.sqrt(np.array([second_moment - 1, variance]) / samples)],
        rtol=0.006,
    )


def test_uneven_chunks_count_each_sample_once_under_vmap(monkeypatch):
    monkeypatch.setattr(_haar_average, "_CPU_BLOCK_BYTES", 1000)  # 7 samples, as 4 + 3
    probe, keys = qse.Probe(2, 0, 1, [1.0]), jax.random.split(KEY, 40_000)
    averages = jax.vmap(lambda key: qse.haar_average(key, probe, np.eye(2), 7, focus=False))(keys)
    assert np.asarray(averages.normalisation).mean() == pytest.approx(1, abs=0.004)
    errors = np.asarray(averages.normalisation_error)
    assert np.mean(errors**2) == pytest.approx(1 / 3 / 7, rel=0.008)
    assert "HaarAverage" in repr(averages)


def test_float32_gradients_estimate_those_of_the_exact_infidelity(float32):
    def sampled(f):
        return qse.haar_average(KEY, qse.Probe(2, 1, 3, f), np.eye(2), 300_000).infidelity

    f = np.array([1.0, 0.2], np.float32)
    value, gradient = jax.jit(jax.value_and_grad(sampled))(f)
    exact = jax.jit(jax.value_and_grad(lambda f: qse.Probe(2, 1, 3, f).infidelity()))(f)
    assert value.dtype == np.float32
    np.testing.assert_allclose(np.append(value, gradient), np.append(*exact), rtol=0.01)


def test_memory_does_not_grow_with_the_samples():
    probe = qse.Probe.analytic(2, 4)
    function = jax.jit(lambda key: qse.haar_average(key, probe, np.eye(2), 10**9))
    assert function.lower(KEY).compile().memory_analysis().temp_size_in_bytes < 50e6


def test_a_peak_too_narrow_to_hit_warns_and_stays_finite():
    with pytest.warns(UserWarning, match="effective sample size is 1 .*estimate_state"):
        average = qse.haar_average(KEY, qse.Probe(6, 0, 10**5, [1.0]), np.eye(6), 500, focus=False)
    assert np.isfinite(jax.tree.leaves(average)).all()


def test_a_normalisation_far_from_one_warns_whatever_the_effective_size():
    def average(normalisation):
        return qse.HaarAverage(*jax.device_put([normalisation, 0.01, 0.1, 0.0, 500.0]), 900)

    _haar_average._warn_if_untrustworthy(average(0.98))
    with pytest.warns(UserWarning, match="peak was missed"):
        _haar_average._warn_if_untrustworthy(average(0.5))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"key": 0}, TypeError, "key"),
        ({"samples": 1}, ValueError, "at least 2"),
        ({"focus": 1}, TypeError, "focus"),
        ({"engine": "fast"}, ValueError, "engine"),
        ({"U": np.eye(3)}, ValueError, "dimension"),
        ({"U": np.ones((2, 2))}, ValueError, "not unitary"),
        ({"U": np.array([np.eye(2)] * 3)}, ValueError, "one unitary"),
    ],
)
def test_bad_input_is_refused_clearly(changes, error, message):
    good = {"key": KEY, "probe": qse.Probe.analytic(2, 4), "U": np.eye(2), "samples": 10}
    with pytest.raises(error, match=message):
        qse.haar_average(**good | changes)
