"""Drawing s from an inverse-CDF table that has one shape for every probe."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

KNOTS = 2**16
# Knot k has Pr[s > knot] = exp(−x⁴), x = k · _SPACING. In x the quantile is smooth at 0 for the
# smallest d, and the heavy tail is followed down to 1e-17.
_SPACING = 2.5 / (KNOTS - 1)


def knot_exponentials() -> np.ndarray:
    """−log Pr[s > knot] for each knot."""
    return (np.maximum(np.arange(KNOTS), 0.5) * _SPACING) ** 4


def knot_levels() -> tuple[np.ndarray, np.ndarray]:
    """The masses below and above each knot."""
    exponent = knot_exponentials()
    return -np.expm1(-exponent), np.exp(-exponent)


def look_up(knots: Array, exponential: Array) -> Array:
    """The s with Pr[infidelity > s] = exp(−exponential). Exp(1) draws thus give the law."""
    position = jnp.minimum(jnp.sqrt(jnp.sqrt(exponential)) / _SPACING, KNOTS - 1)
    k = jnp.minimum(position.astype(jnp.int32), KNOTS - 2)
    low, high = (knots.at[j].get(mode="promise_in_bounds") for j in (k, k + 1))
    return low + (position - k) * (high - low)


def draw_infidelities(key: Array, knots: Array, shape: tuple[int, ...]) -> Array:
    """Draw s, in the dtype of `knots`."""
    return look_up(knots, exponential_of(random_words(key, shape, knots.dtype), knots.dtype))


def random_words(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Unsigned random integers as wide as the float `dtype`."""
    return jax.random.bits(key, shape, f"uint{np.finfo(dtype).bits}")


def exponential_of(words: Array, dtype: Any) -> Array:
    """Exp(1) draws, which are positive.

    A float32 uniform stops at 2⁻²³, short of the tail. An integer converts with relative accuracy,
    and so reaches 2⁻³³.
    """
    limits = np.finfo(dtype)
    uniform = (words.astype(dtype) + 0.5) * 2.0**-limits.bits
    return jnp.maximum(-jnp.log(uniform), limits.eps / 8)
