"""Multinomial counts. `jax.random.multinomial` rejects in a loop that an accelerator waits for."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core._devices import on_cpu
from jaxqse.sequential._fit import times

_SMALL_MEAN = 10  # below it a binomial is drawn by inversion, and from it on by rejection
_TERMS = 44  # of the inversion; a larger count has a probability below 1e-15
_TRIES = 24  # each succeeds 7 times in 10 or more, so all fail less than once in 1e12


def draw(key: Array, probabilities: Array, shots: Array, most: int) -> Array:
    """Counts along the last axis. `most` bounds a circuit's shots, or is 0 if they are many."""
    return (
        draw_few(key, probabilities, shots, most) if most else draw_many(key, probabilities, shots)
    )


def draw_few(key: Array, probabilities: Array, shots: Array, most: int) -> Array:
    """Shot by shot. No circuit has more than `most` shots."""
    real, circuits = probabilities.dtype, probabilities.shape[:-1]
    steps = np.triu(np.ones((probabilities.shape[-1],) * 2, real))
    edges = times(jnp.maximum(probabilities, 0), steps)

    def shot(i: Array) -> Array:
        uniform = jax.random.uniform(jax.random.fold_in(key, i), (math.prod(circuits),), real)
        place = jnp.where(i < shots, uniform.reshape(circuits) * edges[..., -1], np.inf)
        return place[..., None] < edges

    if on_cpu():
        needed = shots.max().astype(np.int32)
        below = lax.fori_loop(0, needed, lambda i, below: below + shot(i), jnp.zeros_like(edges))
    else:
        below = jax.vmap(shot)(jnp.arange(most)).sum(0, real)
    return jnp.diff(below.at[..., -1].set(shots), prepend=0)


def draw_many(key: Array, probabilities: Array, shots: Array) -> Array:
    """The same, in a time that does not depend on the shots."""
    *circuits, d = probabilities.shape
    weights, counts = jnp.maximum(probabilities, 0), jnp.broadcast_to(shots, circuits)
    if on_cpu():
        shares = weights / weights.sum(-1, keepdims=True)
        return jax.random.multinomial(key, counts, shares, dtype=weights.dtype)
    # Halve the outcomes again and again, and divide each group's count between its halves.
    levels = (d - 1).bit_length()
    weights = jnp.pad(weights, [(0, 0)] * len(circuits) + [(0, 2**levels - d)])
    counts = counts[..., None].astype(weights.dtype)
    for level in range(levels):
        halves = weights.reshape(*circuits, 2**level, 2, -1).sum(-1)
        lesser = halves.min(-1) / jnp.maximum(halves.sum(-1), np.finfo(weights.dtype).tiny)
        drawn = _binomial(jax.random.fold_in(key, level), counts, lesser)
        first = jnp.where(halves[..., 0] <= halves[..., 1], drawn, counts - drawn)
        counts = jnp.stack([first, counts - first], -1).reshape(*circuits, -1)
    return counts[..., :d]


def _binomial(key: Array, n: Array, p: Array) -> Array:
    """For p ≤ 1/2."""
    first, second = jax.random.split(key)
    small = n * p < _SMALL_MEAN
    left = jax.random.uniform(first, (p.size,), p.dtype).reshape(p.shape)
    count, mass, odds = jnp.zeros_like(p), jnp.exp(n * jnp.log1p(-p)), p / (1 - p)
    for k in range(_TERMS):
        left, mass = left - mass, mass * odds * (n - k) / (k + 1)
        count += (left > 0) & (mass > np.finfo(p.dtype).eps / 8)  # or rounding would run on
    large = _by_rejection(second, jnp.where(small, 100, n), jnp.where(small, 0.5, p))
    return jnp.where(small, count, large)


def _by_rejection(key: Array, n: Array, p: Array) -> Array:
    """Hörmann's transformed rejection (1993), with his constants."""
    spread, mode = jnp.sqrt(n * p * (1 - p)), jnp.floor((n + 1) * p)
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p

    def attempt(count: Array, key: Array) -> tuple[Array, None]:
        u, v = jax.random.uniform(key, (2 * p.size,), p.dtype).reshape(2, *p.shape)
        inside = 0.5 - abs(u - 0.5)
        k = mode + jnp.floor((2 * a / inside + b) * (u - 0.5) + (n * p - mode) + 0.5)
        height = v * (2.83 + 5.1 / b) * spread / (a / inside**2 + b)
        # The logarithm of Pr[k] / Pr[mode], written so that no large terms cancel.
        ratio = (k - mode) * jnp.log(p * (n - mode + 1) / ((1 - p) * (mode + 1)))
        ratio -= _factorial_rest(k, mode) + _factorial_rest(n - k, n - mode)
        return jnp.where((k >= 0) & (k <= n) & (jnp.log(height) <= ratio), k, count), None

    return lax.scan(attempt, mode, jax.random.split(key, _TRIES), unroll=4)[0]


def _factorial_rest(x: Array, y: Array) -> Array:
    """log(x!/y!) − (x − y)(log(y + 1) − 1), by Stirling's series."""

    def tail(z: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * z * z)) / (z * z)) / z

    return (x + 0.5) * jnp.log1p((x - y) / (y + 1)) + tail(x + 1) - tail(y + 1)
