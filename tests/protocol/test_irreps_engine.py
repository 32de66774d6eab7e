import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxqse as qse
from jaxqse.protocol._irreps_engine import overlap
from tests.irreps.oracles import algebra, awkward, awkward_matrices, haar, hermitian


def papers_terms(probe):
    """Each irrep γ_i, the position of Γ_i in its basis, and f_i √dim."""
    for i, (shape, f) in enumerate(zip(probe.shapes, np.asarray(probe.coefficients), strict=True)):
        rep = qse.Irrep(shape)
        yield rep, qse.paper.gamma_index(probe, i), f * np.sqrt(rep.dim)


def signed_probe(d, L, N):
    return qse.Probe(d, L, N, np.random.default_rng(0).normal(size=L + 1))


def outcomes(U, count):
    """Outcomes at every distance from U, then Haar-random and awkward ones."""
    d = len(U)
    near = [
        expm(1j * size * hermitian(d, k)) for k, size in enumerate(np.geomspace(1e-4, 1, count))
    ]
    return U @ np.concatenate([near, [haar(d, seed) for seed in range(count)], awkward(d)])


@pytest.mark.parametrize(("d", "L", "N"), [(2, 0, 3), (3, 3, 3), (4, 1, 3)])
def test_the_overlap_is_the_sum_of_entries_of_the_full_matrices(d, L, N):
    probe, W = signed_probe(d, L, N), awkward(d)
    exact = sum(c * awkward_matrices(rep)[:, k, k] for rep, k, c in papers_terms(probe))
    mantissa, log_scale = jax.device_get(overlap(probe, jax.device_put(W)))
    np.testing.assert_allclose(mantissa * np.exp(log_scale), exact, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("d", "n"), [(2, 400), (3, 60), (4, 24)])
def test_the_irreps_and_jacobi_engines_agree(d, n):
    U, paper = haar(d, 99), qse.Probe.analytic(d, n)
    V = outcomes(U, 100)
    for probe in paper, signed_probe(d, paper.L, paper.N):
        ours, theirs = (np.asarray(qse.likelihood(probe, U, V, e)) for e in ("irreps", "jacobi"))
        assert theirs.max() > 10
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


def test_exponentially_small_likelihoods_keep_their_relative_accuracy():
    probe, U = qse.Probe.analytic(3, 60), haar(3, 99)
    V = outcomes(U, 100)
    ours, theirs = (
        np.asarray(qse.log_likelihood(probe, U, V, engine))[:200] for engine in ("irreps", "jacobi")
    )
    assert theirs.min() < -80
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("L", "N"), [(2, 2), (1, 2)])
def test_first_and_second_derivatives_hold_at_fidelity_0_and_1(L, N):
    probe, W, H = signed_probe(3, L, N), awkward(3), hermitian(3, 9)

    def density(x, W):
        V = W @ (jnp.eye(3) + 1j * x * H - x**2 * H @ H / 2)
        return qse.likelihood(probe, V, np.eye(3), "irreps")

    second, first = jax.jit(
        jax.vmap(jax.jacfwd(lambda x, W: (jax.grad(density)(x, W),) * 2, has_aux=True), (None, 0))
    )(0.0, W)
    a = np.zeros((3, len(W)), complex)
    for rep, k, c in papers_terms(probe):
        q, G = awkward_matrices(rep), 1j * algebra(rep, H)
        a += c * np.array([q, q @ G, q @ G @ G])[..., k, k]
    np.testing.assert_allclose(first, 2 * (a[0].conj() * a[1]).real, atol=1e-9)
    np.testing.assert_allclose(second, 2 * (a[0].conj() * a[2] + abs(a[1]) ** 2).real, atol=1e-9)


def test_float32_values_and_gradients_in_the_coefficients_match_float64():
    probe, U = qse.Probe.analytic(3, 18), haar(3, 99)
    V, f = outcomes(U, 10), np.asarray(probe.coefficients)

    def results(engine, real, dtype):
        def total(f):
            probe = qse.Probe(3, 3, 12, f)
            return qse.likelihood(probe, U.astype(dtype), V.astype(dtype), engine).sum()

        return jax.device_get(jax.jit(jax.value_and_grad(total))(f.astype(real)))

    exact = results("jacobi", float, complex)
    with jax.enable_x64(False):
        value, gradient = results("irreps", np.float32, np.complex64)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, exact[0], rtol=1e-5)
    np.testing.assert_allclose(gradient, exact[1], atol=1e-5 * exact[0])


def test_complex64_lowers_for_accelerators_without_double_precision():
    probe = qse.Probe(4, 1, 3, np.ones(2, np.float32))
    W = jax.ShapeDtypeStruct((5, 4, 4), np.complex64)
    function = jax.jit(lambda W: overlap(probe, W))
    text = jax.export.export(function, platforms=["cuda", "tpu"])(W).mlir_module()
    assert not re.search(r"complex<f64>|xf64|callback", text)


@pytest.mark.parametrize(("d", "n", "message"), [(2, 10**6, "L ≤ 300"), (16, 640, "cancellation")])
def test_a_probe_past_the_engines_reach_is_refused(d, n, message):
    with pytest.raises(ValueError, match=f"{message}.*use engine 'jacobi'"):
        qse.likelihood(qse.Probe.analytic(d, n), np.eye(d), np.eye(d), "irreps")
