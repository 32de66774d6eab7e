"""Small helpers that the compiled kernels share."""

from typing import Any

import jax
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
