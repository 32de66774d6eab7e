"""Kernels that turn outcomes into one state, in time proportional to their number times d.

`columns` is (d, outcomes), and `shares` holds each outcome's share of the runs. A share of 0 leaves
an outcome out, so that one shape serves any number of conclusive runs. In NumPy, where nothing
compiles, `columns` and `shares` have one more axis, last, for many trials at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import abs2
from jaxqse._core._devices import block_size, map_blocks
from jaxqse.inference.runs._score import Cells, Score, cautious_weights, weights_at

_CPU_BLOCK_BYTES = 2**18
_MOST_POWERS = 200
_SETTLED = 1e-9  # the power method stops at a step this small, squared, beside the median s
_CAUTIOUS_STEPS = 4
_SCORING_STEPS = 10
_DAMPING = 0.6  # scoring converges wherever the sample's curvature is below 2 / this times the mean


def fit(columns: Any, shares: Any, runs: Any, cells: Cells, score: Score) -> Any:
    """The top eigenvector, moved away from far misses, and then up the blurred likelihood."""
    start = top_eigenvector(columns, shares, cells.unit)

    def forces(state: Any, weigh: Callable[[Any], Any]) -> tuple[Any, Any]:
        """The weighted pull of the outcomes on the state, and the sum of |weight| (1 − s)."""

        def terms(columns: Any, shares: Any) -> tuple[Any, Any]:
            overlaps, rest, s = _split_along(columns, state)
            weights = shares * weigh(s)
            return _force(overlaps, rest, weights), (abs(weights) * (1 - s)).sum(0)

        return _summed(terms, columns, shares)

    def cautious_step(state: Array, _: Any) -> Array:
        return _moved(state, *forces(state, lambda s: cautious_weights(s, cells.far)))

    def scoring_step(state: Array, _: Any) -> Array:
        force, load = forces(state, partial(weights_at, cells, score))
        # A few outcomes can hold the estimate far more stiffly than the mean, and it would swing.
        stiffness = anp.maximum(load / score.load, 1)
        return _moved(state, force, score.curvature * stiffness / _DAMPING)

    helps = runs > 2  # two outcomes are interchangeable, so nothing beats their midpoint
    if helps is False:
        return start
    state = anp.fold(cautious_step, start, np.arange(_CAUTIOUS_STEPS))
    state = anp.fold(scoring_step, state, np.arange(_SCORING_STEPS))
    return anp.where(helps, state, start)


def top_eigenvector(columns: Any, shares: Any, typical: Any) -> Any:
    """That of Σ share · v v†, by the power method. `typical` is the outcomes' median s."""
    d = len(columns)
    # A finite set can hold another eigenvector exactly, so the start leans a generic way.
    lean = np.random.default_rng(0).standard_normal(2 * d).view(complex)
    lean = (0.1 * lean / np.linalg.norm(lean)).astype(columns.dtype)
    start = columns[:, shares.argmax()] + lean.reshape(d, *[1] * (columns.ndim - 2))
    settled = anp.maximum(_SETTLED * typical, (4 * jnp.finfo(shares.dtype).eps) ** 2)
    if not anp.is_jax(columns):
        return _settle_each(columns, shares, _unit(start), settled)

    # A few turns are the rule and many the exception, so here even an accelerator waits and sees.
    def power(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, _, count = carry
        return *_power_step(columns, shares, state), count + 1

    carry = (_unit(start), jnp.asarray(np.inf, shares.dtype), jnp.asarray(0))
    return lax.while_loop(lambda c: (c[1] > settled) & (c[2] < _MOST_POWERS), power, carry)[0]


def infidelities(columns: Array, state: Array) -> Array:
    """Each outcome's s, from this state."""
    size = _block(columns)
    return map_blocks(lambda rows: _split_along(rows.T, state)[2], columns.T, size)


def _split_along(columns: Any, state: Any) -> tuple[Any, Any, Any]:
    """Each outcome's <ψ|v>, its part orthogonal to ψ, and s, which 1 − |<ψ|v>|² would round."""
    overlaps = (state.conj()[:, None] * columns).sum(0)
    rest = columns - state[:, None] * overlaps
    return overlaps, rest, abs2(rest).sum(0)


def _summed(terms: Callable[[Any, Any], Any], columns: Any, shares: Any) -> Any:
    """A sum over the outcomes, in blocks, so that a step reads them from memory only once."""
    if not anp.is_jax(columns) or (size := _block(columns)) == len(shares):
        return terms(columns, shares)

    def block(first: Array) -> Any:
        start = jnp.minimum(first, len(shares) - size)  # the last is moved back to fit
        own = lax.dynamic_slice_in_dim(shares, start, size) * (start + jnp.arange(size) >= first)
        return terms(lax.dynamic_slice_in_dim(columns, start, size, 1), own)

    return jax.tree.map(lambda x: x.sum(0), lax.map(block, jnp.arange(0, len(shares), size)))


def _block(columns: Array) -> int:
    return block_size(columns.shape[1], 3 * len(columns) * columns.itemsize, _CPU_BLOCK_BYTES)


def _power_step(columns: Any, shares: Any, state: Any) -> tuple[Any, Any]:
    """The next state, and the square of the step to it."""

    def terms(columns: Any, shares: Any) -> Any:
        return _force((state.conj()[:, None] * columns).sum(0), columns, shares)

    image = _unit(_summed(terms, columns, shares))
    return image, abs2(image - state).sum(0)


def _settle_each(columns: Any, shares: Any, states: Any, settled: float) -> Any:
    """The power method in NumPy. A few trials take far longer than the rest, and go on alone."""
    moving, state = np.arange(states.shape[-1]), states
    for _ in range(_MOST_POWERS):
        state, step = _power_step(columns, shares, state)
        states[:, moving] = state
        if not (far := step > settled).any():
            break
        if not far.all():
            moving, state, columns = (x.compress(far, -1) for x in (moving, state, columns))
    return states


def _force(overlaps: Array, parts: Array, weights: Array) -> Array:
    return (parts * (weights * overlaps.conj())).sum(1)


def _moved(state: Array, force: Array, curvature: Array) -> Array:
    return _unit(state + force * (1 / curvature))


def _unit(vector: Array) -> Array:
    return vector * anp.rsqrt(abs2(vector).sum(0))
