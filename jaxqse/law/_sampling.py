"""Drawing s by inverting its CDF.

Many draws from one law share 65,536 exact quantiles, the knots, and each lies on the line between
the two nearest. Without knots, a draw searches the cells of the law's table, or those of its lobes.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core import _anp as anp
from jaxqse._core._content import cached_by_content
from jaxqse._core._tracing import working
from jaxqse.law.asymptotic._lobes import Lobes, lobe_quantiles
from jaxqse.law.table._table import FOR_DRAWS, HOST_BLOCK, Table, draw, invert

InverseCDF = Array | np.ndarray | Table | Lobes  # what `look_up` reads; an array holds the knots

KNOTS = 2**16
# Knot k has Pr[s > knot] = exp(−x⁴), x = k · _SPACING. In x the quantile is smooth at 0 for the
# smallest d, and the heavy tail is followed down to 1e-17.
_SPACING = 2.5 / (KNOTS - 1)
_HOST_STRIDE = 32  # of the knots that `draw_on_host` uses, which leaves its CDF within 3e-4
_SHORT_AXIS = 64  # XLA unrolls the generator over a shorter last axis, and takes seconds to compile


def knot_levels(stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The masses below and above each knot, or every so many."""
    exponent = (np.maximum(np.arange(0, KNOTS, stride), 0.5) * _SPACING) ** 4
    return -np.expm1(-exponent), np.exp(-exponent)


@cached_by_content
@anp.jit
def knots_of(table: Table) -> Any:
    """All the knots of a table."""
    below, above = (anp.asarray(x, table.width.dtype, like=table.width) for x in knot_levels())
    return anp.in_blocks(partial(invert, table, orders=FOR_DRAWS), HOST_BLOCK, below, above)


def draw_on_host(rng: np.random.Generator, table: Table, shape: tuple[int, ...]) -> np.ndarray:
    """Draw s in NumPy, for a simulation too small to repay a kernel and all the knots."""
    knots = _few_knots(table)
    position = rng.standard_exponential(shape) ** 0.25 / (_SPACING * _HOST_STRIDE)
    return np.interp(position, np.arange(len(knots)), knots)


@cached_by_content
def _few_knots(table: Table) -> np.ndarray:
    return invert(working(table), *knot_levels(_HOST_STRIDE), FOR_DRAWS)


def as_knots(inverse: np.ndarray | Lobes) -> np.ndarray:
    """All the knots of a law on the host. A draw from them takes half the time of a search."""
    return lobe_quantiles(inverse, knot_levels()[1]) if isinstance(inverse, Lobes) else inverse


def look_up(inverse: InverseCDF, exponential: Array) -> Array:
    """The s with Pr[infidelity > s] = exp(−exponential). Exp(1) draws thus give the law."""
    if isinstance(inverse, Lobes | Table):
        # Fused with a caller's arrays of (shots, d), XLA's loops would run along the short axis.
        apart = jax.lax.optimization_barrier
        return apart(_search_cells(*apart((inverse, jnp.exp(-exponential)))))
    position = jnp.minimum(jnp.sqrt(jnp.sqrt(exponential)) / _SPACING, KNOTS - 1)
    k = jnp.minimum(position.astype(jnp.int32), KNOTS - 2)
    knots = jnp.asarray(inverse, position.dtype)
    low, high = (anp.take(knots, j) for j in (k, k + 1))
    return low + (position - k) * (high - low)


def draw_infidelities(key: Array, inverse: InverseCDF, shape: tuple[int, ...]) -> Array:
    """Draw s, in the dtype of `inverse`."""
    dtype = jax.tree.leaves(inverse)[0].dtype
    words = random_words(key, shape, dtype)
    if isinstance(inverse, Lobes | Table):  # the same draws, without a logarithm to undo
        return _search_cells(inverse, uniform_of(words, dtype))
    return look_up(inverse, exponential_of(words, dtype))


def _search_cells(inverse: Lobes | Table, above: Array) -> Array:
    quantiles: Any = lobe_quantiles if isinstance(inverse, Lobes) else draw
    dtype = inverse.above.dtype
    level = jnp.minimum(above.astype(dtype), 1 - np.finfo(dtype).epsneg)  # 1 would give s = 0
    return quantiles(inverse, level).astype(above.dtype)


def random_words(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Unsigned random integers as wide as the float `dtype`."""
    # The words depend on their number alone, so we are free to draw them flat.
    drawn = (math.prod(shape),) if shape and shape[-1] < _SHORT_AXIS else shape
    return jax.random.bits(key, drawn, f"uint{np.finfo(dtype).bits}").reshape(shape)


def exponential_of(words: Array, dtype: Any) -> Array:
    """Exp(1) draws, which are positive.

    A float32 uniform stops at 2⁻²³, short of the tail. An integer converts with relative accuracy,
    and so reaches 2⁻³³.
    """
    return jnp.maximum(-jnp.log(uniform_of(words, dtype)), np.finfo(dtype).eps / 8)


def uniform_of(words: Array, dtype: Any) -> Array:
    """Uniform draws in (0, 1]."""
    return (words.astype(dtype) + 0.5) * 2.0 ** -np.finfo(dtype).bits
