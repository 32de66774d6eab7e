"""Small helpers that the compiled kernels share."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxqse.irreps._patterns import ranges

HIGHEST = jax.lax.Precision.HIGHEST


def constants(tables: Any, real: Any) -> Any:
    """NumPy tables as JAX arrays: int32, or the working precision `real`."""
    arrays = jax.tree.map(
        lambda a: a.astype(real if a.dtype.kind == "f" else np.int32, copy=False), tables
    )
    # Without the barrier XLA would spend its time folding gathers into far larger constants.
    return jax.lax.optimization_barrier(arrays)


def take(array: Array, index: Array | np.ndarray, axis: int = 0) -> Array:
    """`jnp.take`, for indices that are known to be in range."""
    where = (slice(None),) * axis + (index,)
    return array.at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_each(array: Array, index: Array | np.ndarray, axis: int) -> Array:
    """`take`, laid out sample by sample. XLA would put the axes before `axis` last in memory."""
    batch, size = array.shape[:axis], array.shape[axis]
    count = math.prod(batch)
    starts = size * jnp.arange(count, dtype=index.dtype).reshape(*batch, *[1] * index.ndim)
    return take(array.reshape(count * size, *array.shape[axis + 1 :]), starts + index)


def in_place(function: Callable[..., Array], arguments: tuple[Any, ...], most: int) -> Array:
    """A batched function, run on at most `most` samples at a time into one array."""
    count = len(jax.tree.leaves(arguments)[0])
    steps = -(-count // most)
    if steps == 1:
        return function(*arguments)
    size, function = -(-count // steps), jax.jit(function, inline=True)  # traced only once

    def chunk(step: Any) -> Array:
        # The last chunk is moved back to fit, so that one compiled body serves any batch.
        return function(
            *jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, step * size, size), arguments)
        )

    def fill(step: Array, results: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(results, chunk(step), step * size, 0)

    first = jax.eval_shape(chunk, 0)
    return jax.lax.fori_loop(0, steps, fill, jnp.empty((count, *first.shape[1:]), first.dtype))


def by_rows(matrix: sparse.csr_array, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values of a sparse matrix, as (width, rows) arrays padded with zeros."""
    row, place = ranges(np.diff(matrix.indptr))
    columns = np.zeros((width, matrix.shape[0]), np.int32)
    values = np.zeros(columns.shape, matrix.dtype)
    columns[place, row], values[place, row] = matrix.indices, matrix.data
    return columns, values


def row_width(matrix: sparse.csr_array) -> int:
    """The most entries in any row of a sparse matrix."""
    return int(np.diff(matrix.indptr).max())
