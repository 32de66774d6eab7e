"""Haar-random unitaries."""

import math

import jax
from jaxtyping import Array, Complex

from jaxqse._core._checks import batch_shape, integer, random_key
from jaxqse._core._memory import require_memory
from jaxqse._core._unitaries import draw_haar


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
