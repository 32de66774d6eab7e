"""Kernels that make unitaries: at random, from other matrices, or around a given column."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core._arithmetic import abs2
from jaxqse._core._devices import on_cpu

_LARGEST_UNROLLED = 4  # up to this d, a library call or a loop costs more than the arithmetic
# On an accelerator QR is one library call for each matrix, which only a larger one keeps busy.
_LARGEST_LOOPED = 256


@partial(jax.jit, static_argnums=(1, 2, 3))
def draw_haar(key: Array, d: int, shape: tuple[int, ...], dtype: Any) -> Array:
    """Haar-random unitaries, (*shape, d, d): complex normals, orthonormalised."""
    return orthonormalised(jax.random.normal(key, (*shape, d, d), dtype))


def draw_around(key: Array, states: Array) -> Array:
    """For each state, a unitary that is uniform among those whose last column it is."""
    rest = draw_haar(key, states.shape[-1] - 1, states.shape[:-1], states.dtype)
    rest = jnp.concatenate([rest, jnp.zeros_like(rest[..., :1])], axis=-1)
    last = states[..., None, :]
    return jnp.concatenate([reflection(last)(rest), last], axis=-2).mT


def reflection(state: Array) -> Callable[[Array], Array]:
    """Householder's reflection that takes |d> to `state`, up to a phase, along the last axis."""
    end = state[..., -1:]
    phase = jnp.where(abs(end) < jnp.finfo(end.dtype).tiny ** 0.25, 1, end)
    phase *= lax.rsqrt(abs2(phase))  # `jnp.sign` would have no derivative
    mirror = jnp.concatenate([state[..., :-1], end + phase], axis=-1)
    dual = 2 * mirror.conj() / abs2(mirror).sum(-1, keepdims=True)
    return lambda x: x - mirror * (dual * x).sum(-1, keepdims=True)


def frames(states: Array) -> Array:
    """Unitaries whose last columns are these states, up to a phase."""
    return reflection(states[..., None, :])(jnp.eye(states.shape[-1], dtype=states.dtype)).mT


def orthonormalised(matrix: Array) -> Array:
    """The Q of the QR decomposition whose R has R_ii > 0. The first column keeps its direction.

    Gram and Schmidt's method is as accurate as the library's if each projection is done twice.
    """
    d = matrix.shape[-1]
    if d <= _LARGEST_UNROLLED:
        columns: list[Array] = []
        for j in range(d):
            x = matrix[..., j]
            for q in 2 * columns:
                x = x - q * (q.conj() * x).sum(-1, keepdims=True)
            columns.append(_unit(x))
        return jnp.stack(columns, axis=-1)
    if on_cpu() or d > _LARGEST_LOOPED:
        Q, R = jnp.linalg.qr(matrix)
        return Q * jnp.sign(jnp.diagonal(R, axis1=-2, axis2=-1))[..., None, :]

    def next_column(j: Array, Q: Array) -> Array:
        x = lax.dynamic_index_in_dim(Q, j, -1, keepdims=False)
        for _ in range(2):
            along = jnp.where(jnp.arange(d) < j, (Q.conj() * x[..., None]).sum(-2), 0)
            x = x - (Q * along[..., None, :]).sum(-1)
        return lax.dynamic_update_index_in_dim(Q, _unit(x), j, -1)

    return lax.fori_loop(0, d, next_column, matrix)


def _unit(x: Array) -> Array:
    return x / jnp.linalg.norm(x, axis=-1, keepdims=True)


def haar_matrix(seed: Sequence[int], d: int) -> np.ndarray:
    """A Haar-random unitary in float64, the same whether JAX has float64 or not."""
    from scipy.linalg import polar

    return polar(np.random.default_rng(seed).normal(size=(d, d, 2)) @ [1, 1j])[0]
