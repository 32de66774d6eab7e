"""Square roots whose derivatives stay finite at 0."""

import jax.numpy as jnp
from jax import Array


def safe_sqrt(x: Array) -> Array:
    """√max(x, 0), with the derivative 0 wherever x ≤ 0. That of `jnp.sqrt` would be NaN."""
    flat = x <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, x)))
