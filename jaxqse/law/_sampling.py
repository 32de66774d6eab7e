"""Drawing s by inverting its CDF.

A draw lies on the line between the two nearest of 65,536 exact quantiles, the knots. Many draws
share an array of all the knots. A few are given the law's table, and each finds its own two.
A law's lobes need no knots, and are inverted directly.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._content import cached_by_content
from jaxqse.law.asymptotic._lobes import Lobes, lobe_quantiles
from jaxqse.law.table._table import FOR_DRAWS, Table, invert

InverseCDF = Array | Table | Lobes  # what `look_up` reads; an array holds the knots

KNOTS = 2**16
# Knot k has Pr[s > knot] = exp(−x⁴), x = k · _SPACING. In x the quantile is smooth at 0 for the
# smallest d, and the heavy tail is followed down to 1e-17.
_SPACING = 2.5 / (KNOTS - 1)
_SHORT_AXIS = 64  # XLA unrolls the generator over a shorter last axis, and takes seconds to compile
_HOST_KNOTS = 2**13  # inverted at once by NumPy, which keeps them in cache


def knot_exponentials() -> np.ndarray:
    """−log Pr[s > knot] for each knot."""
    return (np.maximum(np.arange(KNOTS), 0.5) * _SPACING) ** 4


def knot_levels() -> tuple[np.ndarray, np.ndarray]:
    """The masses below and above each knot."""
    exponent = knot_exponentials()
    return -np.expm1(-exponent), np.exp(-exponent)


@cached_by_content
def host_knots(table: Table) -> np.ndarray:
    """All the knots of a concrete table, in float64."""
    table = jax.tree.map(lambda field: np.asarray(field, np.float64), table)
    groups = np.reshape(knot_levels(), (2, -1, _HOST_KNOTS)).swapaxes(0, 1)
    return np.concatenate([invert(table, below, above, FOR_DRAWS) for below, above in groups])


@jax.jit
def traced_knots(table: Table) -> Array:
    """All the knots of a traced table."""
    return _knots_at(table, jnp.arange(KNOTS))


def lobe_knots(lobes: Lobes) -> Array:
    """All the knots of a law's lobes."""
    return lobe_quantiles(lobes, jnp.asarray(knot_exponentials(), lobes.start.dtype))


def look_up(inverse: InverseCDF, exponential: Array) -> Array:
    """The s with Pr[infidelity > s] = exp(−exponential). Exp(1) draws thus give the law."""
    if isinstance(inverse, Lobes):
        return lobe_quantiles(inverse, exponential)
    position = jnp.minimum(jnp.sqrt(jnp.sqrt(exponential)) / _SPACING, KNOTS - 1)
    k = jnp.minimum(position.astype(jnp.int32), KNOTS - 2)
    if isinstance(inverse, Table):
        # A loop over the two sides keeps XLA from compiling the inversion once for each.
        sides = jax.lax.map(
            lambda side: _knots_at(inverse, k.ravel() + side), jnp.arange(2, dtype=k.dtype)
        )
        low, high = sides.reshape(2, *k.shape).astype(position.dtype)
    else:
        knots = inverse.astype(position.dtype)
        low, high = (knots.at[j].get(mode="promise_in_bounds") for j in (k, k + 1))
    return low + (position - k) * (high - low)


def draw_infidelities(key: Array, inverse: InverseCDF, shape: tuple[int, ...]) -> Array:
    """Draw s, in the dtype of `inverse`."""
    dtype = jax.tree.leaves(inverse)[0].dtype
    return look_up(inverse, exponential_of(random_words(key, shape, dtype), dtype))


def _knots_at(table: Table, k: Array) -> Array:
    exponential = (jnp.maximum(k.astype(table.width.dtype), 0.5) * _SPACING) ** 4
    return invert(table, -jnp.expm1(-exponential), jnp.exp(-exponential), FOR_DRAWS)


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
    limits = np.finfo(dtype)
    uniform = (words.astype(dtype) + 0.5) * 2.0**-limits.bits
    return jnp.maximum(-jnp.log(uniform), limits.eps / 8)
