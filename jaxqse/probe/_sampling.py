"""Drawing s from an inverse-CDF table that has one shape for every probe."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

KNOTS = 2**16
# Knot k has Pr[s > knot] = exp(−x⁴), x = k · _SPACING. In x the quantile is smooth at 0 for the
# smallest d, and the heavy tail is followed down to 1e-17.
_SPACING = 2.5 / (KNOTS - 1)


def knot_levels() -> tuple[np.ndarray, np.ndarray]:
    """The masses below and above each knot."""
    exponent = (np.maximum(np.arange(KNOTS), 0.5) * _SPACING) ** 4
    return -np.expm1(-exponent), np.exp(-exponent)


def look_up(knots: Array, exponential: Array) -> Array:
    """The s with Pr[infidelity > s] = exp(−exponential). Exp(1) draws thus give the law."""
    position = jnp.minimum(jnp.sqrt(jnp.sqrt(exponential)) / _SPACING, KNOTS - 1)
    k = jnp.minimum(position.astype(jnp.int32), KNOTS - 2)
    low, high = (knots.at[j].get(mode="promise_in_bounds") for j in (k, k + 1))
    return low + (position - k) * (high - low)


def draw_infidelities(key: Array, knots: Array, shape: tuple[int, ...]) -> Array:
    """Draw s, in the dtype of `knots`."""
    if knots.dtype == jnp.float64:
        return look_up(knots, jax.random.exponential(key, shape, knots.dtype))
    # A float32 uniform stops at 2⁻²³, short of the tail. Integers convert with relative accuracy.
    high, low = jnp.moveaxis(jax.random.bits(key, (*shape, 2), jnp.uint32), -1, 0)
    uniform = (high.astype(knots.dtype) + (low.astype(knots.dtype) + 0.5) * 2.0**-32) * 2.0**-32
    return look_up(knots, jnp.maximum(-jnp.log(uniform), 0))
