"""Kernels that turn outcomes into one state, in time proportional to their number times d.

`columns` is (d, outcomes), and `shares` holds each outcome's share of the runs. A share of 0 leaves
an outcome out, so that one shape serves any number of conclusive runs. In NumPy, where nothing
compiles, `columns` and `shares` have one more axis, last, for many trials at once.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import abs2
from jaxqse._core._devices import iterate
from jaxqse.inference.runs._score import Cells, Score, cautious_weights, weights_at

_MOST_POWERS = 200
_SETTLED = 1e-9  # the power method stops at a step this small, squared, beside the median s
_CAUTIOUS_STEPS = 4
_SCORING_STEPS = 10
_DAMPING = 0.6  # scoring converges wherever the sample's curvature is below 2 / this times the mean


def fit(columns: Any, shares: Any, runs: Any, cells: Cells, score: Score) -> Any:
    """The top eigenvector, moved away from far misses, and then up the blurred likelihood."""
    start = top_eigenvector(columns, shares, cells.unit)

    def cautious_step(state: Array, _: Any) -> Array:
        overlaps, rest, s = split_along(columns, state)
        weights = shares * cautious_weights(s, cells.far)
        return _moved(state, _force(overlaps, rest, weights), (weights * (1 - s)).sum(0))

    def scoring_step(state: Array, _: Any) -> Array:
        overlaps, rest, s = split_along(columns, state)
        weights = shares * weights_at(cells, score, s)
        # A few outcomes can hold the estimate far more stiffly than the mean, and it would swing.
        stiffness = anp.maximum((abs(weights) * (1 - s)).sum(0) / score.load, 1)
        curvature = score.curvature * stiffness / _DAMPING
        return _moved(state, _force(overlaps, rest, weights), curvature)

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

    def power(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return _power_step(columns, shares, carry[0])

    carry = (_unit(start), jnp.asarray(np.inf, shares.dtype))
    return iterate(power, carry, lambda _, carry: carry[1] > settled, _MOST_POWERS)[0]


def split_along(columns: Array, state: Array) -> tuple[Array, Array, Array]:
    """Each outcome's <ψ|v>, its part orthogonal to ψ, and s, which 1 − |<ψ|v>|² would round."""
    overlaps = (state.conj()[:, None] * columns).sum(0)
    rest = columns - state[:, None] * overlaps
    return overlaps, rest, abs2(rest).sum(0)


def _power_step(columns: Any, shares: Any, state: Any) -> tuple[Any, Any]:
    """The next state, and the square of the step to it."""
    overlaps = (state.conj()[:, None] * columns).sum(0)
    image = _unit(_force(overlaps, columns, shares))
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
