"""Checking an array on its own devices, so that only the verdict reaches the host.

A check that fails here is made again in NumPy, which finds the cause and words the refusal.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._arithmetic import abs2
from jaxqse._core._placement import shardable
from jaxqse._core._tracing import unless_traced
from jaxqse.inputs.arrays._defects import DOUBLE_TOLERANCE, SINGLE_TOLERANCE, SMALL_D
from jaxqse.inputs.arrays._numbers import complex_type, is_numeric

Check = Callable[[jax.Array, float], jax.Array]


@unless_traced
def checked(value: Any, check: Check) -> jax.Array | None:
    """`value` as a complex JAX array, if it holds numbers and passes the check."""
    if not is_numeric(value):
        return None
    single = complex_type(value) is np.complex64
    dtype = jax.dtypes.canonicalize_dtype(complex_type(value))
    with jax.ensure_compile_time_eval():
        array = shardable(jnp.asarray(value)).astype(dtype)
        if check(array, SINGLE_TOLERANCE if single else DOUBLE_TOLERANCE):
            return array
        # Double precision that holds only single-precision values counts as single.
        widened = dtype == np.complex128 and (array.astype(np.complex64) == array).all()
        return array if widened and check(array, SINGLE_TOLERANCE) else None


@jax.jit
def is_unitary(U: jax.Array, limit: float) -> jax.Array:
    """Whether every entry of U†U − I is within the limit, for each matrix of a batch."""
    d = U.shape[-1]
    if d > SMALL_D:
        gram = jnp.einsum("...ki,...kj->...ij", U.conj(), U, precision="highest")
        return _within(gram - jnp.eye(d, dtype=U.dtype), limit).all()
    # Entry by entry, and only the lower triangle, XLA makes one pass over the batch.
    sound = jnp.ones((), bool)
    for i, j in zip(*np.tril_indices(d), strict=True):
        entry = sum(U[..., k, i].conj() * U[..., k, j] for k in range(d))
        sound &= _within(entry - int(i == j), limit)
    return sound.all()


@jax.jit
def is_unit(vectors: jax.Array, limit: float) -> jax.Array:
    """Whether every norm along the last axis is 1."""
    return (abs(jnp.linalg.norm(vectors, axis=-1) - 1) <= limit).all()


@jax.jit
def is_finite(array: jax.Array, limit: float) -> jax.Array:
    """Whether no entry is NaN or infinite."""
    return jnp.isfinite(array).all()


@jax.jit
def is_hermitian(operator: jax.Array, limit: float) -> jax.Array:
    """Whether a matrix, or a diagonal, is Hermitian, relative to its largest entry."""
    scale = abs(operator).max()
    return jnp.isfinite(scale) & (abs(operator - operator.conj().T) <= limit * scale).all()


@jax.jit
def is_projector(P: jax.Array, limit: float) -> jax.Array:
    """Whether P = P† = P², or a diagonal holds only 0 and 1."""
    if P.ndim == 1:
        return ((P == 0) | (P == 1)).all()
    square = jnp.matmul(P, P, precision="highest")
    return is_hermitian(P, limit) & _within(square - P, limit).all()


def _within(error: Any, limit: float) -> jax.Array:
    return abs2(error) <= limit**2
