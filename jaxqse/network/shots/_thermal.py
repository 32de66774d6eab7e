"""Noisy shots from plain copies, the split L = 0, at any d.

Each copy is in one mixed state σ, so an outcome v has a density in proportion to <v|σ|v>^N. In σ's
eigenbasis the conclusive part is a gas of N bosons: the occupation o has the weight Π λ_a^(o_a).
Given o, the |v_a|² are Dirichlet(o + 1), and the phases are uniform.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array


@partial(jax.jit, static_argnums=(2, 3))
def draw_copies(key: Array, sigma: Array, N: int, shots: int) -> tuple[Array, Array]:
    """The outcomes of conclusive runs, (shots, d), and the probability of such a run."""
    spectrum, basis = jnp.linalg.eigh(sigma)
    real, keys = spectrum.dtype, jax.random.split(key, 3)
    # We count the bosons outside the top level, so that every term of a sum is at most 1.
    ratios = jnp.clip(spectrum[:-1] / spectrum[-1], 0, 1)
    log_ratios = jnp.log(jnp.maximum(ratios, jnp.finfo(real).eps ** 2))
    count = jnp.arange(N + 1, dtype=real)

    def add_level(log_weights: Array, log_ratio: Array) -> tuple[Array, Array]:
        """From the weight of each number of bosons in the lower levels, to that with one more."""
        sums = jax.lax.cumlogsumexp(log_weights - count * log_ratio)
        return sums + count * log_ratio, sums

    empty = jnp.where(count == 0, 0, -jnp.inf).astype(real)
    totals, sums = jax.lax.scan(add_level, empty, jnp.append(log_ratios, jnp.zeros((), real)))

    def take_level(left: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, exponential = level
        lower = jnp.minimum(jnp.searchsorted(sums, sums[left] - exponential), left)
        return lower, left - lower

    exponentials = jax.random.exponential(keys[0], (len(sigma), shots), real)
    start = jnp.full(shots, N, jnp.int32)
    occupations = jax.lax.scan(take_level, start, (sums, exponentials), reverse=True)[1].T
    squares = jax.random.dirichlet(keys[1], occupations.astype(real) + 1, dtype=real)
    phases = jnp.exp(2j * jnp.pi * jax.random.uniform(keys[2], squares.shape, real))
    outcomes = jnp.matmul(jnp.sqrt(squares) * phases, basis.T, precision="highest")
    return outcomes, jnp.exp(totals[-1] + N * jnp.log(spectrum[-1] / spectrum.sum()))
