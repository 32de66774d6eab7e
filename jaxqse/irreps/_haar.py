"""Haar-random unitaries, and unitaries made from other matrices."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxqse._core._checks import batch_shape, integer, random_key
from jaxqse._core._memory import require_memory

_LARGEST_UNROLLED = 4


def haar_unitary(
    key: Array, d: int, shape: int | tuple[int, ...] = ()
) -> Complex[Array, "*shape d d"]:
    """Draw unitaries from the Haar measure on U(d), in JAX's default complex dtype.

    Args:
        key: A JAX random key.
        d: The dimension.
        shape: The batch axes.

    Returns:
        Independent unitaries, of shape (*shape, d, d).

    >>> qse.haar_unitary(jax.random.key(0), 3, (5,)).shape
    (5, 3, 3)
    """
    key, d, shape = random_key(key), integer("d", d, 1), batch_shape("shape", shape)
    dtype = jax.dtypes.canonicalize_dtype(complex)
    count = math.prod(shape)
    require_memory(
        4 * count * d * d * dtype.itemsize,
        f"drawing {count:,} unitaries of dimension {d:,}",
        "draw fewer at a time",
    )
    return draw_haar(key, d, shape, dtype)


@partial(jax.jit, static_argnums=(1, 2, 3))
def draw_haar(key: Array, d: int, shape: tuple[int, ...], dtype: Any) -> Array:
    """Orthonormalise complex normals."""
    return orthonormalised(jax.random.normal(key, (*shape, d, d), dtype))


def nearest_unitary(matrix: Array) -> Array:
    """The unitary factor of the polar decomposition."""
    u, _, vh = jnp.linalg.svd(matrix)
    return jnp.matmul(u, vh, precision="highest")


def orthonormalised(matrix: Array) -> Array:
    """The Q of the QR decomposition whose R has R_ii > 0. The first column keeps its direction."""
    if (d := matrix.shape[-1]) > _LARGEST_UNROLLED:
        Q, R = jnp.linalg.qr(matrix)
        return Q * jnp.sign(jnp.diagonal(R, axis1=-2, axis2=-1))[..., None, :]
    # A library call per tiny matrix is slow. Gram–Schmidt, done twice, is as accurate.
    columns: list[Array] = []
    for j in range(d):
        x = matrix[..., j]
        for q in 2 * columns:
            x = x - q * (q.conj() * x).sum(-1, keepdims=True)
        columns.append(x / jnp.linalg.norm(x, axis=-1, keepdims=True))
    return jnp.stack(columns, axis=-1)
