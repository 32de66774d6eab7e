"""Derivatives along U exp(i(aA + bB)), against q(U) exp(i(a Â + b B̂)) with Â = Σ A_jk E_jk."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqse as qse
from tests.irreps.oracles import algebra, awkward, exponential, haar, hermitian


def curve(U, directions, x):
    """U exp(X), X = i Σ x_k H_k, to second order in x."""
    X = 1j * jnp.tensordot(x, directions, 1)
    return U + U @ X + U @ X @ X / 2


def problem(shape):
    rep, U = qse.Irrep(shape), awkward(len(shape))
    directions = np.array([hermitian(rep.d, seed) for seed in (10, 11)])
    G = np.array([1j * algebra(rep, H) for H in directions])
    return rep, U, directions, G, np.array([exponential(rep, u) for u in U])


def close(actual, expected, tolerance=1e-10):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


@pytest.mark.parametrize("shape", [(-2,), (256, 0), (2, 1, 0, -1)], ids=str)
def test_the_forward_derivative_of_the_matrix_is_q_times_the_generator(shape):
    rep, U, directions, G, q = problem(shape)
    change = jax.jit(lambda U, dU: jax.jvp(rep.matrix, (U,), (dU,))[1])(U, 1j * U @ directions[0])
    close(change, q @ G[0])
    assert np.array_equal(U[2], np.eye(rep.d))
    close(change[2], 1j * algebra(rep, directions[0]))


@pytest.mark.parametrize(
    ("outer", "inner"),
    [(jax.jacfwd, jax.jacfwd), (jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev)],
    ids=["forward-forward", "forward-reverse", "reverse-reverse"],
)
def test_first_and_second_derivatives_are_right_at_every_awkward_unitary(outer, inner):
    rep, U, directions, G, q = problem((2, 0, -1))
    C, (u, v, w) = haar(rep.dim, 1), haar(rep.dim, 2)[:3]

    def scalar(x, U):
        V = curve(U, directions, x)
        # The vector moves too, which puts `apply` itself on the reverse path.
        image = rep.apply(V, v + x[0] * w)
        return ((C * rep.matrix(V)).sum() + u @ image + (2 - 1j) * rep.character(V)).real

    def derivatives(U):
        return outer(lambda x: (inner(scalar)(x, U),) * 2, has_aux=True)(jnp.zeros(2))

    second, first = jax.jit(jax.vmap(derivatives))(U)
    functional = C + np.outer(u, v) + (2 - 1j) * np.eye(rep.dim)
    dq = q[:, None] @ G
    ddq = q[:, None, None] @ (G[:, None] @ G + G @ G[:, None]) / 2
    cross = (u @ dq @ w)[:, :, None] * [1, 0]
    close(first, ((functional * dq).sum((-2, -1)) + (u @ q @ w)[:, None] * [1, 0]).real)
    close(second, ((functional * ddq).sum((-2, -1)) + cross + cross.mT).real)


def test_derivatives_in_the_entries_of_u_are_those_of_the_polynomial():
    rep = qse.Irrep((2, 0))

    def hessian(entry):
        return jax.jit(jax.hessian(entry, holomorphic=True))(jnp.eye(2, dtype=complex))

    polynomial = hessian(lambda U: U[0, 0] * U[1, 1] + U[0, 1] * U[1, 0])
    close(hessian(lambda U: rep.matrix(U)[1, 1]), polynomial)


def test_gradients_work_in_float32(float32):
    rep, U, directions, G, q = problem((3, 0))

    def corner(x):
        return rep.matrix(curve(jnp.asarray(U), directions, x))[:, 0, 1].real.sum()

    gradient = jax.jit(jax.grad(corner))(jnp.zeros(2))
    assert gradient.dtype == np.float32
    close(gradient, (q[:, None] @ G)[..., 0, 1].real.sum(0), 1e-4)
