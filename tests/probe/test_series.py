"""The series' own derivative rules, against plain autodiff and against float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jaxqse as qse
from jaxqse.probe._basis import basis_values
from jaxqse.probe._coefficients import infidelity_matrix
from jaxqse.probe._series import series
from jaxqse.probe._split import Split
from jaxqse.probe._wavefunction import wavefunction


def plain_series(split, f, s):
    """From the three-term recurrence s π = K π, with nothing rescaled."""
    diagonal, off = infidelity_matrix(split)
    later, p, total = 0, jnp.ones_like(s), f[-1]
    for i in range(split.L, 0, -1):
        later, p = off[i - 1] * p, ((s - diagonal[i]) * p - later) / off[i - 1]
        total += f[i - 1] * p
    return total


def our_series(split, f, s):
    mantissa, bits = series(split, f, s)
    return mantissa * 2.0**bits


@pytest.mark.parametrize(("split", "outer"), [((3, 1, 4), jax.jacrev), ((4, 25, 60), jax.jacfwd)])
def test_second_derivatives_in_f_and_s_are_those_of_the_plain_recurrence(split, outer):
    split, s = Split(*split), np.array([0, 0.01, 0.4, 1])
    f = np.random.default_rng(0).normal(size=split.L + 1)

    def hessian(sum_of):
        def total(f, s):
            return jnp.log(sum_of(split, f, s) ** 2).sum()

        return jax.tree.leaves(jax.jit(outer(jax.grad(total, (0, 1)), (0, 1)))(f, s))

    for ours, plain in zip(hessian(our_series), hessian(plain_series), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-8, atol=1e-10 * np.abs(plain).max())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_the_derivative_in_f_is_the_basis_even_where_f_vanishes(dtype, differentiate):
    split, s = Split(40, 400, 9000), np.array([1e-4, 0.003, 0.1, 0.16], dtype)
    f = np.eye(split.L + 1, dtype=dtype)[-1]
    found = jax.jit(differentiate(lambda f: wavefunction(split, f, jnp.asarray(s))))(f)
    expected = basis_values(split, s.astype(float)).T
    np.testing.assert_allclose(found, expected, atol=1e4 * np.finfo(dtype).eps * expected.max())


def test_mapping_over_points_gives_each_its_own_gradient_and_copies_no_table():
    split, s = Split(3, 200, 300), jnp.linspace(0.1, 0.9, 1000)
    f = jnp.ones(201) / 201**0.5
    value = jax.jit(jax.vmap(lambda f, s: wavefunction(split, f, s), (None, 0)))
    assert value.lower(f, s).compile().memory_analysis().temp_size_in_bytes < f.nbytes * len(s) / 8
    each = jax.vmap(jax.grad(lambda f, s: wavefunction(split, f, s)), (None, 0))(f, s)
    np.testing.assert_allclose(each, basis_values(split, np.asarray(s)).T, atol=1e-10)


def test_the_gradient_is_summed_over_a_mesh():
    probe, V = qse.Probe.analytic(2, 120), qse.haar_unitary(jax.random.key(0), 2, 8)
    mesh = jax.sharding.Mesh(jax.devices()[:1], "outcomes")

    def total(probe, V):
        return qse.log_likelihood(probe, np.eye(2), V).sum()

    @jax.shard_map(
        mesh=mesh, in_specs=(PartitionSpec(), PartitionSpec("outcomes")), out_specs=PartitionSpec()
    )
    def shared(probe, V):
        return jax.lax.psum(total(probe, V), "outcomes")

    found, expected = (jax.jit(jax.grad(f))(probe, V).coefficients for f in (shared, total))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
