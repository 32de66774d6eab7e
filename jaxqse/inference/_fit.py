"""Kernels that turn outcomes into one state, in time proportional to their number times d.

`columns` is (d, outcomes), and `shares` holds each outcome's share of the runs. A share of 0 leaves
an outcome out, so that one shape serves any number of conclusive runs.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse.inference._score import Cells, Score, cautious_weights, weights_at

_MOST_POWERS = 200
_SETTLED = 1e-9  # the power method stops at a step this small, squared, beside the median s
_CAUTIOUS_STEPS = 4
_SCORING_STEPS = 10
_DAMPING = 0.6  # scoring converges wherever the sample's curvature is below 2 / this times the mean


def fit(columns: Array, shares: Array, runs: Array, cells: Cells, score: Score) -> Array:
    """The top eigenvector, moved away from far misses, and then up the blurred likelihood."""
    start = top_eigenvector(columns, shares, cells.unit)

    def cautious_step(_: int, state: Array) -> Array:
        overlaps, rest, s = split_along(columns, state)
        weights = shares * cautious_weights(s, cells.far)
        return _moved(state, _force(overlaps, rest, weights), (weights * (1 - s)).sum())

    def scoring_step(_: int, state: Array) -> Array:
        overlaps, rest, s = split_along(columns, state)
        weights = shares * weights_at(cells, score, s)
        # A few outcomes can hold the estimate far more stiffly than the mean, and it would swing.
        stiffness = jnp.maximum((jnp.abs(weights) * (1 - s)).sum() / score.load, 1)
        curvature = score.curvature * stiffness / _DAMPING
        return _moved(state, _force(overlaps, rest, weights), curvature)

    state = lax.fori_loop(0, _CAUTIOUS_STEPS, cautious_step, start)
    state = lax.fori_loop(0, _SCORING_STEPS, scoring_step, state)
    # Two outcomes are interchangeable, so nothing beats their midpoint.
    return jnp.where(runs > 2, state, start)


def top_eigenvector(columns: Array, shares: Array, typical: Array) -> Array:
    """That of Σ share · v v†, by the power method. `typical` is the outcomes' median s."""
    d = len(columns)
    # A finite set can hold another eigenvector exactly, so the start leans a generic way.
    lean = np.random.default_rng(0).standard_normal(2 * d).view(complex)
    lean = (0.1 * lean / np.linalg.norm(lean)).astype(columns.dtype)
    start = columns[:, shares.argmax()] + lean
    settled = jnp.maximum(_SETTLED * typical, (4 * jnp.finfo(shares.dtype).eps) ** 2)

    def power(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, _, count = carry
        overlaps = (state.conj()[:, None] * columns).sum(0)
        image = _unit(_force(overlaps, columns, shares))
        return image, _square(image - state).sum(), count + 1

    carry = (_unit(start), jnp.asarray(np.inf, shares.dtype), jnp.asarray(0))
    return lax.while_loop(lambda c: (c[1] > settled) & (c[2] < _MOST_POWERS), power, carry)[0]


def split_along(columns: Array, state: Array) -> tuple[Array, Array, Array]:
    """Each outcome's <ψ|v>, its part orthogonal to ψ, and s, which 1 − |<ψ|v>|² would round."""
    overlaps = (state.conj()[:, None] * columns).sum(0)
    rest = columns - state[:, None] * overlaps
    return overlaps, rest, _square(rest).sum(0)


def _force(overlaps: Array, parts: Array, weights: Array) -> Array:
    return (parts * (weights * overlaps.conj())).sum(1)


def _moved(state: Array, force: Array, curvature: Array) -> Array:
    return _unit(state + force / curvature)


def _unit(vector: Array) -> Array:
    return vector * lax.rsqrt(_square(vector).sum())


def _square(z: Array) -> Array:
    return z.real**2 + z.imag**2
