import itertools
import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxqse as qse
from tests.network.brute import unitaries

KEY = jax.random.key(0)


def literal_qubit_likelihood(probe, W):
    """The experiment on n qubits: γ_i is i singlets and a Dicke state, with L − i of them up."""
    n, singlet = probe.queries, np.array([0, 1, -1, 0]) / 2**0.5
    state = eta = 0
    for i, f in enumerate(probe.coefficients.tolist()):
        bits = np.array([*itertools.product((0, 1), repeat=n - 2 * i)]).reshape(
            2 ** (n - 2 * i), -1
        )
        vector = ((bits == 0).sum(1) == probe.L - i) / math.comb(n - 2 * i, probe.L - i) ** 0.5
        for _ in range(i):
            vector = np.kron(singlet, vector)
        state, eta = state + f * vector, eta + (n - 2 * i + 1) ** 0.5 * vector
    for _ in range(n):
        state = (W @ state.reshape(2, -1)).T
    return abs(eta @ state.ravel()) ** 2


@pytest.mark.parametrize(("L", "N"), [(0, 3), (1, 3), (4, 4), (3, 7)])
def test_likelihood_is_the_literal_experiment(L, N):
    probe = qse.Probe(2, L, N, np.random.default_rng(L).normal(size=L + 1))
    U, *V = unitaries(0, 2, 6)
    expected = [literal_qubit_likelihood(probe, v.conj().T @ U) for v in V]
    np.testing.assert_allclose(qse.likelihood(probe, U, V), expected, rtol=1e-11)


def rotation(d, angle):
    V = np.eye(d)
    V[-2:, -2:] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return V


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("d", "n"), [(2, 2000), (256, 10**5)])
def test_log_likelihood_at_scale_is_one_jacobi_polynomial(d, n, dtype):
    probe = qse.Probe.analytic(d, n)
    L, b = probe.L, probe.N - probe.L
    angles = np.array([0, 0.5, 1]) * float(probe.infidelity()) ** 0.5
    V = np.array([rotation(d, angle) for angle in [*angles, 1.4]], dtype)
    found = np.asarray(qse.log_likelihood(probe, np.eye(d, dtype=dtype), V))
    assert found.dtype == dtype
    with mp.workdps(40):
        expected = [
            float(2 * mp.log(abs(mp.jacobi(L, d, b, mp.cos(2 * x)))) + 2 * b * mp.log(mp.cos(x)))
            for x in map(mp.mpf, [*angles, 1.4])
        ]
    tolerance = 1e-10 if dtype == np.float64 else 1e-3
    np.testing.assert_allclose(
        found - found[0], np.array(expected) - expected[0], rtol=tolerance, atol=tolerance
    )


@pytest.mark.slow
def test_likelihood_integrates_to_one_with_the_right_mean():
    probe, U = qse.Probe(3, 1, 2, [0.8, -0.6]), qse.haar_unitary(KEY, 3)
    V = qse.haar_unitary(jax.random.key(1), 3, 500_000)
    weights = np.asarray(qse.likelihood(probe, U, V))
    s = 1 - abs(np.asarray(V)[..., -1].conj() @ np.asarray(U)[:, -1]) ** 2
    assert weights.mean() == pytest.approx(1, rel=0.005)
    assert (weights * s).mean() == pytest.approx(float(probe.infidelity()), rel=0.005)


def test_nothing_overflows_at_d_1024(float32):
    probe = qse.Probe.analytic(1024, 10**7)
    V = np.array([np.eye(1024), rotation(1024, 0.005), rotation(1024, 1.5)], np.float32)
    assert np.isfinite(qse.log_likelihood(probe, V[0], V)).all()
    with pytest.raises(ValueError, match="use log_likelihood"):
        qse.likelihood(probe, V[0], V)


def test_gradients_are_right_at_singular_points_too():
    rng = np.random.default_rng(0)
    f, df = rng.normal(size=(2, 4))
    H = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))
    A = H - H.conj().T
    V = np.array([np.eye(3), np.eye(3)[::-1], unitaries(0, 3)])

    def density(f, U):
        return qse.likelihood(qse.Probe(3, 3, 5, f), U, V)

    def along(x):
        return density(f + x * df, jnp.eye(3) + x * A)

    h = 1e-6
    above, below = (np.asarray(density(f + x * df, expm(x * A))) for x in (h, -h))
    difference = (above - below) / (2 * h)
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(derivative(along))(0.0), difference, 1e-6, 1e-9)


def test_an_orthogonal_outcome_is_impossible():
    probe, U = qse.Probe.analytic(2, 8), np.eye(2)
    assert float(qse.likelihood(probe, U, U[::-1])) == 0
    assert float(qse.log_likelihood(probe, U, U[::-1])) == -np.inf


@pytest.mark.parametrize(
    ("U", "V", "engine", "message"),
    [
        (np.eye(2), np.eye(2), "fast", "engine must be"),
        (np.eye(3), np.eye(3), "jacobi", "dimension 2"),
        (np.eye(2), np.eye(3), "jacobi", "dimension|broadcast"),
        (np.eye(2), 2 * np.eye(2), "jacobi", "V is not unitary"),
        ([np.eye(2)] * 2, [np.eye(2)] * 3, "jacobi", "broadcast"),
    ],
)
def test_bad_arguments_are_refused(U, V, engine, message):
    with pytest.raises(ValueError, match=message):
        qse.likelihood(qse.Probe.analytic(2, 8), U, V, engine)


@pytest.mark.parametrize("engine", ["jacobi", "irreps", "network"])
def test_results_depend_on_the_coefficients_direction_alone(engine):
    probe, (U, V) = qse.Probe.analytic(2, 8), unitaries(0, 2, 2)
    doubled = jax.tree.map(lambda f: 2 * f, probe)
    expected = float(qse.likelihood(probe, U, V))
    assert float(qse.likelihood(doubled, U, V, engine)) == pytest.approx(expected)


def test_noise_and_the_mps_depend_on_the_coefficients_direction_alone():
    probe, kraus = qse.Probe.analytic(2, 8), qse.network.dephasing(2, 0.2)
    doubled = jax.tree.map(lambda f: 2 * f, probe)
    found, expected = (float(qse.noisy_performance(p, kraus).conclusive) for p in (doubled, probe))
    assert found == pytest.approx(expected)
    assert np.linalg.norm(qse.network.probe_mps(doubled).to_vector()) == pytest.approx(1)


def test_states_give_what_the_unitaries_that_prepare_them_give():
    probe, V = qse.Probe.analytic(2, 8), unitaries(0, 2, 3)
    expected = qse.likelihood(probe, V[0], V, "irreps")
    for truth, outcomes in [(V[0, :, -1], V[..., -1]), (V[0], V[..., -1:]), (V[0, :, -1:], V)]:
        np.testing.assert_allclose(qse.likelihood(probe, truth, outcomes), expected, 1e-10)
    found = qse.log_likelihood(probe, V[0, :, -1].tolist(), list(V[..., -1]))
    np.testing.assert_allclose(found, np.log(expected), 1e-10)


@pytest.mark.parametrize(
    ("V", "engine", "message"),
    [
        ([[1, 0], [0.6, 0.8]], "jacobi", r"not unitary.*give V\[..., None\]"),
        ([0.6, 0.8], "irreps", 'use engine="jacobi"'),
        ([0.6, 0.9], "jacobi", "norm 1.08"),
        ([0.6, 0.8, 0], "jacobi", "dimension 2"),
        ([np.nan, 1], "jacobi", "finite"),
    ],
)
def test_what_is_neither_a_unitary_nor_states_is_refused(V, engine, message):
    with pytest.raises(ValueError, match=message):
        qse.log_likelihood(qse.Probe.analytic(2, 8), np.eye(2), V, engine)
