import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxqse as qse

KEY = jax.random.key(0)
U = stats.unitary_group.rvs(3, random_state=0)
SHOTS = 400_000
PROBE = qse.Probe.analytic(3, 12)


def uniform(angles):
    return stats.kstest(angles, "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3


@pytest.mark.parametrize(
    "probe", [PROBE, qse.Probe.optimal(3, 500), qse.Probe(3, 4, 6, [1, -2, 0.5, 3, -1])], ids=repr
)
def test_estimates_follow_the_law_isotropically_with_a_random_phase(probe):
    result = qse.estimate_state(KEY, U, probe, SHOTS)
    x, s = np.asarray(result.states) @ U.conj(), np.asarray(result.infidelities)
    np.testing.assert_allclose(np.linalg.norm(x, axis=1), 1, rtol=1e-14)
    np.testing.assert_allclose((abs(x[:, :2]) ** 2).sum(1), s, rtol=1e-9)
    assert stats.kstest(s, qse.error_distribution(probe).cdf).pvalue > 1e-3
    share = abs(x[:, 0]) ** 2 / s
    assert stats.kstest(share, "uniform").pvalue > 1e-3
    assert all(uniform(np.angle(z)) for z in (x[:, 2], x[:, 0] / x[:, 2], x[:, 0] / x[:, 1]))
    for other in (share, np.angle(x[:, 2])):
        assert abs(stats.spearmanr(s, other).statistic) < 0.006
    assert np.mean(np.sqrt(s) <= result.radius(0.9)) == pytest.approx(0.9, abs=0.002)


@pytest.mark.slow
def test_outcomes_have_the_likelihood_as_their_density():
    V = np.asarray(qse.measure(KEY, U, PROBE, SHOTS))
    np.testing.assert_allclose(V[:99].conj().mT @ V[:99] - np.eye(3), 0, atol=1e-14)
    np.testing.assert_allclose(
        V[..., -1], qse.estimate_state(KEY, U, PROBE, SHOTS).states, atol=1e-14
    )
    haar = np.asarray(qse.haar_unitary(jax.random.key(1), 3, SHOTS))
    weights = np.asarray(qse.likelihood(PROBE, U, haar))
    for statistic in (lambda W: abs(W[:, 0, 0]) ** 2, lambda W: abs(W[:, 2, 1]) ** 2):
        expected = np.average(statistic(U.conj().T @ haar), weights=weights)
        assert statistic(U.conj().T @ V).mean() == pytest.approx(expected, abs=0.004)
    assert uniform(np.angle(np.linalg.det(V)))
    assert uniform(np.angle(V[:, 0, 0] / V[:, 0, 2]))


@pytest.mark.parametrize("diagonal", [False, True])
def test_expectations_are_unbiased(diagonal):
    H = np.diag([1.0, 2, 4]) if diagonal else np.array([[1, 2j, 1], [-2j, 3, 0], [1, 0, -1]])
    result = qse.estimate_state(KEY, U, PROBE, SHOTS, column=0)
    values = np.asarray(result.expectation(np.diag(H) if diagonal else H))
    truth, error = (U[:, 0].conj() @ H @ U[:, 0]).real, stats.sem(values)
    assert abs(values.mean() - truth) < 4 * error < 0.01 * abs(truth)


@pytest.mark.parametrize("state", [[1, 0, 0], [0, 0, 1], [0, 0, -1j], [1, 0, 1e-200]])
def test_basis_states_are_no_special_case(state):
    result = qse.estimate_state(KEY, state, PROBE, 8)
    fidelities = abs(np.asarray(result.states) @ np.conj(state)) ** 2
    np.testing.assert_allclose(1 - fidelities, result.infidelities, atol=1e-14)


def test_under_jit_and_vmap():
    keys = jax.random.split(KEY, 2)
    batch = jax.jit(jax.vmap(lambda key, U: qse.estimate_state(key, U, PROBE, 8), (0, None)))(
        keys, U
    )
    traced = jax.jit(lambda probe: qse.estimate_state(keys[1], U, probe, 8))(PROBE)
    single = qse.estimate_state(keys[1], U, PROBE, 8)
    np.testing.assert_allclose(batch.states[1], single.states, atol=1e-14)
    np.testing.assert_allclose(traced.states, single.states, atol=1e-9)
    np.testing.assert_allclose(batch.expectation([1, 0, 0])[1], single.expectation([1, 0, 0]))
    assert batch.radius(0.9) == single.radius(0.9)
    assert "batch=(2,), shots=8" in repr(batch)


def test_leading_axes_are_a_batch():
    result = qse.estimate_state(KEY, [U, U.T], PROBE, 8)
    fidelities = abs(np.einsum("bsd,bd->bs", result.states, np.conj([U[:, -1], U[-1]]))) ** 2
    np.testing.assert_allclose(1 - fidelities, result.infidelities, atol=1e-14)


def test_float32_states_resolve_an_infidelity_of_1e_minus_9(float32):
    truth = np.array([0.6, 0.8j], np.complex64)
    result = qse.estimate_state(KEY, truth, qse.Probe.analytic(2, 100_000), SHOTS)
    assert (result.states.dtype, result.infidelities.dtype) == (jnp.complex64, jnp.float32)
    x, s = np.asarray(result.states, complex), np.asarray(result.infidelities)
    measured = abs(x[:, 0] * truth[1] - x[:, 1] * truth[0]) ** 2
    assert np.median(measured) == pytest.approx(np.median(s), rel=1e-3, abs=0)
    assert np.mean(s <= result.radius(0.5) ** 2) == pytest.approx(0.5, abs=0.003)


def test_a_long_vector_needs_no_matrix():
    d = 2**18
    result = qse.estimate_state(KEY, np.full(d, d**-0.5), qse.Probe.analytic(d, 10**8), 2)
    fidelities = abs(np.asarray(result.states).sum(1)) ** 2 / d
    np.testing.assert_allclose(1 - fidelities, result.infidelities, rtol=1e-9)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (1.1 * U, {}, r"not unitary.*0\.21"),
        (U[:2], {}, "not square"),
        (U * np.nan, {}, "not finite"),
        ([0, 0, 0], {}, "zero"),
        ([1, 0], {}, "for dimension 3"),
        (U, {"shots": 0}, "shots must be at least 1"),
        (U, {"shots": 10**11}, "past the limit"),
        (U, {"column": 3}, "column"),
    ],
)
def test_bad_input_is_refused_in_one_line(source, options, message):
    with pytest.raises(ValueError, match=message) as refusal:
        qse.estimate_state(KEY, source, PROBE, **options)
    assert "\n" not in str(refusal.value)


def test_a_shots_derivative_follows_the_phase_of_the_last_amplitude():
    def total(angle):
        source = jax.numpy.array([0.6, 0.8 * jax.numpy.exp(1j * angle)])
        run = qse.estimate_state(jax.random.key(0), source, qse.Probe.optimal(2, 6), 4)
        return run.expectation("X").sum()

    difference = float(total(0.3 + 1e-6) - total(0.3 - 1e-6)) / 2e-6
    assert jax.grad(total)(0.3) == pytest.approx(difference, rel=1e-6)
