"""What the compiled kernels share: their tables, gathers, phases and the factors of a unitary.

The factors are not smooth in U where an entry vanishes, so they are never differentiated.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import abs2
from jaxqse.irreps._patterns import ranges

HIGHEST = jax.lax.Precision.HIGHEST


def constants(tables: Any, real: Any) -> Any:
    """NumPy tables as JAX arrays: int32, or the working precision `real`."""
    arrays = jax.tree.map(
        lambda a: a.astype(real if a.dtype.kind == "f" else np.int32, copy=False), tables
    )
    # Without the barrier XLA would spend its time folding gathers into far larger constants.
    return jax.lax.optimization_barrier(arrays)


def take_each(array: Array, index: Array | np.ndarray, axis: int) -> Array:
    """`take`, laid out sample by sample. XLA would put the axes before `axis` last in memory."""
    batch, size = array.shape[:axis], array.shape[axis]
    count = math.prod(batch)
    starts = size * jnp.arange(count, dtype=index.dtype).reshape(*batch, *[1] * index.ndim)
    return anp.take(array.reshape(count * size, *array.shape[axis + 1 :]), starts + index)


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


def by_rows(count: int, rows: np.ndarray, *entries: np.ndarray) -> tuple[np.ndarray, ...]:
    """Lists of a sparse matrix's entries, sorted into `count` rows and padded with zeros.

    `rows` has each entry's row. Each list, such as their columns or their values, becomes an array
    of shape (the most in any row, count).
    """
    order = np.argsort(rows, kind="stable")
    row, place = ranges(np.bincount(rows, minlength=count))
    tables = tuple(np.zeros((place.max(initial=0) + 1, count), each.dtype) for each in entries)
    for table, each in zip(tables, entries, strict=True):
        table[place, row] = each[order]
    return tables


def unit(z: Array) -> Array:
    """z / |z|, and 1 where z is too small to have a phase."""
    size = jnp.abs(z)
    sound = size > jnp.finfo(size.dtype).tiny ** 0.5
    size = jnp.where(sound, size, 1)
    return jax.lax.complex(jnp.where(sound, z.real, 1) / size, jnp.where(sound, z.imag, 0) / size)


def renormalise(z: Array) -> Array:
    """z / |z| for |z| near 1, which needs none of the slow care that `unit` takes."""
    size = jnp.sqrt(abs2(z))
    return jax.lax.complex(z.real / size, z.imag / size)


def unit_power(z: Array, exponents: np.ndarray | int) -> Array:
    """z ** exponents for |z| = 1, broadcast, by repeated squaring.

    This is faster than sines and cosines, and in float32 more accurate than exp(i n arg z).
    """
    size = np.abs(exponents)
    # In real arithmetic, which XLA vectorises.
    x, y = z.real, jnp.where(np.less(exponents, 0), -z.imag, z.imag)
    real, imaginary = jnp.ones_like(y), jnp.zeros_like(y)
    for bit in range(int(np.max(size)).bit_length()):
        used = (size >> bit) % 2 == 1
        a, b = jnp.where(used, x, 1), jnp.where(used, y, 0)
        real, imaginary = real * a - imaginary * b, real * b + imaginary * a
        x, y = x * x - y * y, 2 * x * y
        if bit % 8 == 7:  # squaring doubles the error in |z|
            z = renormalise(jax.lax.complex(x, y))
            x, y = z.real, z.imag
    return renormalise(jax.lax.complex(real, imaginary))


def monomials(powers: Complex[Array, "*batch d powers"], weights: Array) -> Array:
    """Π_j x_j^(w_j) for each weight w, from the powers of the x_j. `weights[j]` holds every w_j."""
    factors = (anp.take(powers[..., j, :], w, powers.ndim - 2) for j, w in enumerate(weights))
    return reduce(jnp.multiply, factors)


def factorise(U: Complex[Array, "d d"]) -> tuple[Complex[Array, "d d"], Complex[Array, "d d-1"]]:
    """The phases p and the turns e^(iθ) of U = C_0 C_1 … C_(d−1), where

        C_k = R_(k−1)(θ[k, k−1]) … R_1(θ[k, 1]) R_0(θ[k, 0]) diag(p[k])

    acts on axes 0…k, and R_j(θ) = [[cos θ, −sin θ], [sin θ, cos θ]] on axes j and j+1, with
    0 ≤ θ ≤ π/2. The unused entries, p[k, k+1:] and e^(iθ)[k, k:], are 1.
    """
    d = U.shape[-1]
    axes = jnp.arange(d)

    def rotate(left: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        right, turn = step
        return turn.imag * left + turn.real * right, turn.real * left - turn.imag * right

    def clear_row(columns: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        row = jnp.where(axes <= k, columns[:, k], 0)
        phases, sizes = unit(row), jnp.abs(row)
        turns = unit(jax.lax.complex(sizes[1:], jnp.sqrt(jnp.cumsum(sizes**2))[:-1]))
        turns = jnp.where(axes[1:] <= k, turns, 1)
        columns = columns * phases.conj()[:, None]
        last, others = jax.lax.scan(rotate, columns[0], (columns[1:], turns))
        return jnp.concatenate([others, last[None]]), (phases, turns)

    return jax.lax.scan(clear_row, U.T, axes, reverse=True)[1]
