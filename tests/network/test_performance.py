import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jaxqse as qse
from jaxqse.network import amplitude_damping, contraction_cost, dephasing, depolarizing
from tests.network import brute

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
KEY = jax.random.key(0)
network = jax.jit(qse.noisy_performance)  # a traced channel is never taken for depolarizing

# From the whole n-qudit density matrix, computed outside this project.
REFERENCE = [
    (2, 4, depolarizing, 0.1, None, 0.9049999999999996, 0.1448955974147117),
    (2, 8, depolarizing, 0.01, None, 0.9704213955470729, 0.056570027585217196),
    (3, 6, depolarizing, 0.1, None, 0.7127143950617273, 0.21606722083918764),
    (2, 8, amplitude_damping, 0.05, HADAMARD, 0.9285978835060358, 0.05844766432478811),
]


def figures(result):
    return np.array([result.conclusive, result.infidelity])


def errors(result):
    return np.array([result.conclusive_error, result.infidelity_error])


def random_channel(d, strength=0.3):
    jumps = brute.unitaries(5, 2 * d)[:, :d].reshape(2, d, d)
    return np.concatenate([np.sqrt(1 - strength) * np.eye(d)[None], np.sqrt(strength) * jumps])


@pytest.mark.parametrize(("d", "n", "channel", "p", "U", "conclusive", "infidelity"), REFERENCE)
def test_reference_values_are_exact(d, n, channel, p, U, conclusive, infidelity):
    result = qse.noisy_performance(qse.Probe.analytic(d, n), channel(d, p), U)
    assert_allclose(figures(result), [conclusive, infidelity], rtol=1e-12)
    assert (result.samples, *errors(result)) == (0, 0, 0)


@pytest.mark.parametrize("split", [(2, 2, 6), (3, 1, 2), (3, 0, 2)])
def test_any_channel_and_signed_coefficients_match_the_whole_density_matrix(split):
    probe, d = brute.signed(*split), split[0]
    kraus, U = random_channel(d), brute.unitaries(1, d)
    expected = brute.noisy_figures(probe, kraus, U)
    assert_allclose(figures(qse.noisy_performance(probe, kraus, U)), expected, rtol=1e-11)
    sampled = qse.noisy_performance(probe, kraus, U, KEY, samples=32)
    assert (abs(figures(sampled) - expected) < 4 * errors(sampled)).all()


def test_sampling_finds_a_peak_that_a_coherent_error_has_moved():
    probe, error = qse.Probe.analytic(2, 8), brute.unitaries(3, 2)
    kraus = np.stack([error, 0 * error, 0 * error])  # a shape that is compiled already
    result = qse.noisy_performance(probe, kraus, HADAMARD, KEY, samples=32)
    t, s = abs(HADAMARD[:, -1] @ error @ HADAMARD[:, -1]) ** 2, float(probe.infidelity())
    assert_allclose(result.conclusive, 1, rtol=1e-11)
    assert (
        abs(result.infidelity - (1 - t * (1 - s) - (1 - t) * s))
        < 4 * result.infidelity_error
        < 0.03
    )


@pytest.mark.parametrize("split", [(2, 2, 6), (2, 5, 5), (3, 2, 3), (4, 1, 2)])
def test_the_closed_form_for_depolarizing_noise_matches_the_network(split):
    probe = brute.signed(*split)
    for p in (0.02, 0.6, 1.0):
        kraus = np.asarray(depolarizing(split[0], p))
        expected = figures(network(probe, kraus, np.eye(split[0])))
        assert_allclose(figures(qse.noisy_performance(probe, kraus)), expected, rtol=1e-11)


@given(st.integers(2, 6), st.integers(0, 30), st.integers(1, 30), st.floats(0, 1))
def test_depolarizing_noise_runs_from_no_effect_to_a_blind_guess(d, L, extra, p):
    probe = qse.Probe.optimal(d, d * L + extra, L)
    none, some, full = (
        figures(qse.noisy_performance(probe, depolarizing(d, x))) for x in (0, p, 1)
    )
    assert_allclose([*none, full[1]], [1, probe.infidelity(), 1 - 1 / d], rtol=1e-11)
    assert full[0] * (1 - 1e-9) <= some[0] <= 1
    assert none[1] - 1e-12 <= some[1] <= full[1] + 1e-12


def test_the_network_without_noise_gives_the_probes_own_infidelity():
    probe = brute.signed(2, 2, 6)
    kraus = np.zeros_like(depolarizing(2, 0.6))
    kraus[:3] = dephasing(2, 0.0)
    result = network(probe, kraus, HADAMARD)  # at the shapes of the test above
    assert_allclose(figures(result), [1, probe.infidelity()], rtol=1e-12)


def test_depolarizing_noise_is_recognised_in_any_kraus_form_and_nothing_else_is():
    paulis = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    probe = qse.Probe.analytic(2, 1000)  # far too large for the network

    def pauli_channel(*p):
        return np.sqrt([1 - sum(p), *p])[:, None, None] * paulis

    result = qse.noisy_performance(probe, pauli_channel(1e-3, 1e-3, 1e-3))
    assert_allclose(figures(result), figures(qse.noisy_performance(probe, depolarizing(2, 4e-3))))
    with pytest.raises(ValueError, match="key is needed"):
        qse.noisy_performance(probe, pauli_channel(1e-3, 1e-3, 1.000001e-3))


@pytest.mark.parametrize(
    ("channel", "samples"),
    [(depolarizing, None), (amplitude_damping, None), (amplitude_damping, 32)],
)
def test_jit_vmap_and_grad_in_the_coefficients(channel, samples):
    def loss(f):
        probe = qse.Probe(2, 2, 6, f)
        result = qse.noisy_performance(probe, channel(2, 0.05), HADAMARD, KEY, samples=samples)
        return result.infidelity / result.conclusive

    f, step = np.array([[1.0, 2, 3], [2, -1, 1]]), np.array([0, 1e-6, 0])
    values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(loss)))(f))
    assert_allclose(values, [loss(row) for row in f], rtol=1e-11)
    assert_allclose(slopes[:, 1], [(loss(x + step) - loss(x - step)) / 2e-6 for x in f], rtol=1e-6)
    assert "c128" not in str(jax.make_jaxpr(loss)(f[0])) or samples  # it is already contracted


def test_the_gradient_in_the_strength():
    def infidelity(p):
        return qse.noisy_performance(qse.Probe.analytic(2, 4), depolarizing(2, p)).infidelity

    expected = (infidelity(0.1 + 1e-6) - infidelity(0.1 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.grad(infidelity))(0.1), expected, rtol=1e-6)


@pytest.mark.parametrize(("d", "n", "channel", "p", "U", "conclusive", "infidelity"), REFERENCE[2:])
def test_float32(float32, d, n, channel, p, U, conclusive, infidelity):
    result = qse.noisy_performance(qse.Probe.analytic(d, n), channel(d, p), U)
    assert result.infidelity.dtype == result.conclusive.dtype == jnp.float32
    assert_allclose(figures(result), [conclusive, infidelity], rtol=2e-5)


def test_the_ready_made_channels_act_as_stated():
    state = brute.unitaries(0, 3)[0]
    rho, keep = np.outer(state, state.conj()), np.sqrt([1, 0.7, 0.7])
    damped = np.outer(keep, keep) * rho + np.diag([0.3 * (1 - rho[0, 0]), 0, 0])
    for channel, expected in [
        (depolarizing, 0.7 * rho + 0.1 * np.eye(3)),
        (dephasing, 0.7 * rho + 0.3 * np.diag(np.diag(rho))),
        (amplitude_damping, damped),
    ]:
        traced = jax.jit(jax.vmap(channel, (None, 0)), static_argnums=0)(3, np.array([0.3]))
        for K in np.asarray(channel(3, 0.3)), np.asarray(traced)[0]:
            assert_allclose((K @ rho @ K.conj().mT).sum(axis=0), expected, atol=1e-15)
        with pytest.raises(ValueError, match=r"\[0, 1\]"):
            channel(3, 1.5)
        with pytest.raises(TypeError, match="one real number"):
            channel(3, [0.1, 0.2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kraus": 0.9 * np.eye(2)[None]}, "does not preserve the trace.*0.19"),
        ({"kraus": np.eye(2)}, r"shape \(k, 2, 2\)"),
        ({"kraus": np.eye(3)[None]}, r"shape \(k, 2, 2\)"),
        ({"kraus": np.full((1, 2, 2), np.nan)}, "not finite"),
        ({"U": np.ones((2, 2))}, "not unitary"),
        ({"U": [HADAMARD] * 2}, "one .* matrix"),
        ({"samples": 32}, "key is needed"),
        ({"samples": 2, "key": KEY}, "at least 16"),
        (
            {"probe": qse.Probe.analytic(4, 1000), "kraus": "dephasing:0.1"},
            'needs about .* GB.*engine="jacobi"',
        ),
        ({"probe": qse.Probe.analytic(2, 2000), "key": KEY}, "operations"),
        ({"kraus": ["dephasing:0.1"] * 3}, "holds 3 channels, but the probe makes 4 queries"),
        ({"kraus": [*["dephasing:0.1"] * 3, dephasing(3, 0.1)]}, r"kraus\[3\] must have shape"),
        ({"kraus": qse.Channel.drift(3, 0.1)}, "dimension 3, but d = 2"),
        ({"kraus": "drift:0.1"}, "key is needed"),
        ({"kraus": lambda key: jnp.ones((3, 2, 2))}, r"must return \(4, 2, 2\)"),
        (
            {"kraus": lambda key: jnp.ones((4, 2, 2)), "key": KEY},
            r"noise\(key\).* is not unitary",
        ),
        ({"kraus": lambda key: np.random.default_rng(key).random()}, "written with jax.numpy"),
        ({"state": qse.network.probe_mps(qse.Probe.analytic(2, 5))}, "5 qudits .* must have 4"),
        ({"noise": "dephasing:0.1"}, "two names for one argument"),
        ({"probe": qse.Probe.analytic(2, 10**6), "kraus": np.eye(2)[None]}, "past the limit"),
        ({"probe": qse.Probe.analytic(6, 12), "kraus": dephasing(6, 0.1)}, "key is needed"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    defaults = {"probe": qse.Probe.analytic(2, 4), "kraus": dephasing(2, 0.1)}
    with pytest.raises(ValueError, match=message):
        qse.noisy_performance(**(defaults | arguments))


@pytest.mark.parametrize("samples", [None, 16])
def test_a_channel_that_destroys_every_block_is_reported(samples):
    probe, U, key = brute.signed(3, 1, 2), brute.unitaries(0, 3), jax.random.key(0)
    with pytest.raises(ValueError, match="no run is conclusive"):
        qse.noisy_performance(probe, amplitude_damping(3, 1), U, key, samples=samples)


def test_the_cost_says_whether_the_result_will_be_exact():
    small, large = qse.Probe.analytic(2, 64), qse.Probe.analytic(6, 12)
    assert contraction_cost(small, kraus=dephasing(2, 0.1)).exact
    assert not contraction_cost(small, 32, kraus=dephasing(2, 0.1)).exact
    assert not contraction_cost(large, kraus=dephasing(6, 0.1)).exact
    assert contraction_cost(large, kraus=depolarizing(6, 0.1)).exact
