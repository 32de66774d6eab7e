"""Derivatives along U exp(i(aA + bB)), against q(U) exp(i(a Â + b B̂)) with Â = Σ A_jk E_jk."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqse as qse
from tests.irreps.oracles import algebra, awkward, awkward_matrices, haar, hermitian


def curve(U, directions, x):
    """U exp(X), X = i Σ x_k H_k, to second order in x."""
    X = 1j * jnp.tensordot(x, directions, 1)
    return U + U @ X + U @ X @ X / 2


def problem(shape):
    rep, U = qse.Irrep(shape), awkward(len(shape))
    directions = np.array([hermitian(rep.d, seed) for seed in (10, 11)])
    G = np.array([1j * algebra(rep, H) for H in directions])
    return rep, U, directions, G, awkward_matrices(rep)


def close(actual, expected, tolerance=1e-10):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


@pytest.mark.parametrize("shape", [(-2,), (256, 0), (2, 1, 0, -1)], ids=str)
def test_the_forward_derivative_of_the_matrix_is_q_times_the_generator(shape):
    rep, U, directions, G, q = problem(shape)
    change = jax.jit(lambda U, dU: jax.jvp(rep.matrix, (U,), (dU,))[1])(U, 1j * U @ directions[0])
    close(change, q @ G[0])
    assert np.array_equal(U[2], np.eye(rep.d))
    close(np.asarray(change)[2], 1j * algebra(rep, directions[0]))


@pytest.mark.slow
def test_first_and_second_derivatives_are_right_at_every_awkward_unitary_in_every_mode():
    rep, U, directions, G, q = problem((2, 0, -1))
    C, (u, v, w) = haar(rep.dim, 1), haar(rep.dim, 2)[:3]

    def scalar(x, U):
        V = curve(U, directions, x)
        # The vector moves too, which puts `apply` itself on the reverse path.
        image = rep.apply(V, v + x[0] * w)
        return ((C * rep.matrix(V)).sum() + u @ image + (2 - 1j) * rep.character(V)).real

    def derivatives(U):
        """In one program, which then holds each value once."""

        def gradients(*modes):
            return lambda x: ([mode(scalar)(x, U) for mode in modes],) * 2

        x = jnp.zeros(2)
        forward = jax.jacfwd(gradients(jax.jacfwd, jax.jacrev), has_aux=True)(x)
        reverse = jax.jacrev(gradients(jax.jacrev), has_aux=True)(x)
        return forward[0] + reverse[0], forward[1] + reverse[1]

    second, first = jax.jit(jax.vmap(derivatives))(U)
    functional = C + np.outer(u, v) + (2 - 1j) * np.eye(rep.dim)
    dq = q[:, None] @ G
    ddq = q[:, None, None] @ (G[:, None] @ G + G @ G[:, None]) / 2
    cross = (u @ dq @ w)[:, :, None] * [1, 0]
    close(first, 3 * [((functional * dq).sum((-2, -1)) + (u @ q @ w)[:, None] * [1, 0]).real])
    close(second, 3 * [((functional * ddq).sum((-2, -1)) + cross + cross.mT).real])


def test_derivatives_in_the_entries_of_u_are_those_of_the_polynomial():
    rep = qse.Irrep((2, 0))

    hessian = jax.jit(jax.hessian(lambda U: rep.matrix(U)[1, 1], holomorphic=True))
    # That entry is U_00 U_11 + U_01 U_10.
    close(hessian(np.eye(2, dtype=complex)), np.eye(4)[::-1].reshape(2, 2, 2, 2))


def test_gradients_work_in_float32(float32):
    rep, U, directions, G, q = problem((3, 0))

    def corner(x):
        return rep.matrix(curve(jnp.asarray(U), directions, x))[:, 0, 1].real.sum()

    gradient = jax.jit(jax.grad(corner))(np.zeros(2, np.float32))
    assert gradient.dtype == np.float32
    close(gradient, (q[:, None] @ G)[..., 0, 1].real.sum(0), 1e-4)
