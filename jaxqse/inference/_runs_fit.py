"""From outcomes that are states to one state, in time proportional to their number times d.

At a maximum of the likelihood ℓ(s), the state ψ is an eigenvector of Σ w(s) v v† over the outcomes
v, with the weight w = −d log ℓ / ds. That weight is infinite at each zero of ℓ, and the zeros cut
the likelihood into many local maxima. But ψ is known only to within some error, and so is each
outcome's angle θ from it, with s = sin²θ. We therefore *smooth* w over a few such errors, under the
law of θ. With one run that makes w nearly constant, which gives the plain top eigenvector. As the
runs grow the smoothing shrinks, and the estimate tends to that of maximum likelihood.

`columns` is (d, outcomes), and `shares` holds each outcome's share of the runs. A share of 0 leaves
an outcome out, so that one shape serves any number of conclusive runs. In NumPy, where nothing
compiles, `columns` and `shares` have one more axis, last, for many trials at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import abs2
from jaxqse._core._devices import block_size, map_blocks
from jaxqse._core._tracing import working
from jaxqse.law._distribution import ErrorDistribution

_CELLS = 4096  # of the table; the smoothing cannot be narrower than one
# Of the smoothing, in standard errors of θ. Less leaves local maxima, and more wastes information.
_BANDWIDTH = 1.5
_REACH = 40  # interquartile ranges of θ past its median; further outcomes are ignored
_FAR = 2.0  # an outcome past this multiple of s's 90th percentile counts less in the first estimate
_EMPTY = 1e-6  # a cell with less than this share of the fullest one's mass is rounding

_CPU_BLOCK_BYTES = 2**18  # of outcomes and their temporaries, which then stay in the cache
_MOST_POWERS = 200  # reached only if the two top eigenvalues nearly tie, and then either will do
_SETTLED = 1e-9  # the power method stops at a step this small, squared, beside the median s
# The steps are counted, so that no accelerator waits. Each about halves the distance that is left.
_HUBER_STEPS, _SCORING_STEPS = 4, 10
_DAMPING = 0.6  # scoring converges wherever the sample's curvature is below 2 / this times the mean

_SURPRISAL = 12.0  # outcomes that follow the model fail the checks less than once in e^12 / 3 times
_TABLE_ERROR = 2e-3  # of the mean, which no number of runs may turn into a misfit
_SURPRISAL_MARGIN, _LEAST_TAIL = 1.02, 1e-5  # the same for the surprisal, and for a far tail


class Cells(NamedTuple):
    """The law of θ in `_CELLS` even cells from `start`: each one's mass, and its mass times w.

    Weights are in units of 1/`unit`, the median s, which keeps them of order 1. `far` is the s
    past which the first estimate distrusts an outcome.
    """

    start: Any
    step: Any
    mass: Any
    weighted: Any
    unit: Any
    far: Any


class Score(NamedTuple):
    """A weight for each cell, and what follows from it when the runs are many.

    Attributes:
        curvature: the mean slope of one run's log-likelihood, a unit distance from the truth.
        load: the mean of |w| (1 − s), by which a sample's own curvature is judged.
        variance: the runs times the estimate's mean infidelity.
    """

    weights: Array
    curvature: Array
    load: Array
    variance: Array


def cells_of(law: ErrorDistribution) -> Cells:
    """Tabulate a law, in NumPy's float64 unless it is traced."""
    levels = np.array([1e-7, 0.25, 0.5, 0.75, 0.9, 1 - 1e-7])
    quantiles = working(law.quantile(levels))
    start, low, median, high, _, stop = anp.arcsin(anp.sqrt(quantiles))
    step = (anp.minimum(stop, median + _REACH * (high - low)) - start) / _CELLS
    edges = start + step * anp.arange(_CELLS + 1, dtype=step.dtype, like=step)
    s, middle = anp.sin(edges) ** 2, edges[:-1] + step / 2
    density = working(law.pdf(s))
    # The density is s^(d−2) ℓ. Moving that power to a cell's middle leaves ℓ at its two edges.
    before, after = (
        density[side] * (anp.sin(middle) ** 2 / s[side]) ** (law.probe.d - 2)
        for side in (slice(None, -1), slice(1, None))
    )
    mass = (before + after) / 2 * anp.sin(2 * middle) * step
    unit = quantiles[2]
    return Cells(start, step, mass, (before - after) * unit, unit, _FAR * quantiles[4])


def _huber_weights(s: Array, far: Array) -> Array:
    """Huber's, for the first estimate: 1, but falling for the far misses that would throw it."""
    return far / anp.maximum(s, far)


def _huber_score(cells: Cells, d: Any) -> Score:
    """The `Score` of `_huber_weights`."""
    s = anp.sin(_cell_angles(cells)) ** 2
    return _score_of(cells, _huber_weights(s, cells.far), d)


def smoothed_score(cells: Cells, d: Any, runs: Any) -> Score:
    """The likelihood's weights, averaged over what this many runs leave unknown of θ."""
    error = anp.sqrt(_huber_score(cells, d).variance / (2 * (d - 1) * runs))
    width = anp.clip(_BANDWIDTH * error / cells.step, 1, _CELLS / 3)
    frequencies = np.arange(_CELLS + 1, dtype=cells.mass.dtype) / (2 * _CELLS)
    gaussian = anp.exp(-2 * (np.pi * width * frequencies) ** 2)
    spectra = anp.rfft(anp.stack([cells.mass, cells.weighted]), 2 * _CELLS)
    mass, weighted = anp.irfft(spectra * gaussian)[:, :_CELLS]
    # Empty cells take the mean weight if they are nearer than most outcomes, and else none.
    empty, near = _EMPTY * mass.max(), np.arange(_CELLS) < mass.argmax()
    default = anp.where(near, cells.weighted.sum() / cells.mass.sum(), 0)
    return _score_of(cells, (weighted + empty * default) / (anp.abs(mass) + empty), d)


def _weights_at(cells: Cells, score: Score, s: Array) -> Array:
    """The weights of outcomes at infidelity s, interpolated between the cells' middles."""
    angle = anp.arcsin(anp.sqrt(anp.minimum(s, 1)))
    position = anp.clip((angle - cells.start) / cells.step - 0.5, 0, _CELLS)
    k = anp.minimum(position.astype(np.int32), _CELLS - 2)
    low, high = (anp.take(score.weights, j) for j in (k, k + 1))
    return anp.where(position < _CELLS, low + (position - k.astype(s.dtype)) * (high - low), 0)


def _cell_angles(cells: Cells) -> Array:
    """The θ at the middle of each cell."""
    return cells.start + cells.step * (np.arange(_CELLS, dtype=cells.mass.dtype) + 0.5)


def _score_of(cells: Cells, weights: Array, d: Any) -> Score:
    """With w* the likelihood's own weight, the curvature is E[w w* s(1−s)] / (d−1), and the
    variance is E[w² s(1−s)] over the curvature squared.
    """
    angle = _cell_angles(cells)
    lever = anp.sin(2 * angle) ** 2 / 4
    curvature = (weights * cells.weighted * lever).sum() / (cells.unit * (d - 1))
    load = (anp.abs(weights) * cells.mass * anp.cos(angle) ** 2).sum()
    return Score(weights, curvature, load, (weights**2 * cells.mass * lever).sum() / curvature**2)


def fit(columns: Any, shares: Any, runs: Any, cells: Cells, score: Score) -> Any:
    """The top eigenvector, moved away from far misses, and then up the smoothed likelihood."""
    start = top_eigenvector(columns, shares, cells.unit)

    def slopes(state: Any, weigh: Callable[[Any], Any]) -> tuple[Any, Any]:
        """The slope of the weighted log-likelihood, and the sum of |weight| (1 − s)."""

        def terms(columns: Any, shares: Any) -> tuple[Any, Any]:
            overlaps, rest, s = _split_along(columns, state)
            weights = shares * weigh(s)
            return _slope(overlaps, rest, weights), (abs(weights) * (1 - s)).sum(0)

        return _summed(terms, columns, shares)

    def huber_step(state: Array, _: Any) -> Array:
        return _moved(state, *slopes(state, lambda s: _huber_weights(s, cells.far)))

    def scoring_step(state: Array, _: Any) -> Array:
        slope, load = slopes(state, partial(_weights_at, cells, score))
        # A few outcomes can hold the estimate far more stiffly than the mean, and it would swing.
        stiffness = anp.maximum(load / score.load, 1)
        return _moved(state, slope, score.curvature * stiffness / _DAMPING)

    helps = runs > 2  # two outcomes are interchangeable, so nothing beats their midpoint
    if helps is False:
        return start
    state = anp.fold(huber_step, start, np.arange(_HUBER_STEPS))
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


def _infidelities(columns: Array, state: Array) -> Array:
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
        return _slope((state.conj()[:, None] * columns).sum(0), columns, shares)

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


def _slope(overlaps: Array, parts: Array, weights: Array) -> Array:
    return (parts * (weights * overlaps.conj())).sum(1)


def _moved(state: Array, slope: Array, curvature: Array) -> Array:
    return _unit(state + slope * (1 / curvature))


def _unit(vector: Array) -> Array:
    return vector * anp.rsqrt(abs2(vector).sum(0))


def misfits(columns: Array, shares: Array, runs: Array, state: Array, cells: Cells) -> Array:
    """Whether the outcomes scatter otherwise than the probe and the noise predict.

    There are two tests: one for many runs, and one for as few as three.
    """
    s = _infidelities(columns, state)
    # One far miss can drag the estimate of a few runs, so the outcome nearest to it is tried too.
    nearest = columns[:, jnp.where(shares > 0, s, 2).argmin()]
    surprisals = [_surprisal(x, shares, cells) for x in (s, _infidelities(columns, nearest))]
    mean = jnp.maximum(jnp.minimum(*surprisals) / _SURPRISAL_MARGIN, 1)
    too_far = runs * (mean - 1 - jnp.log(mean)) > _SURPRISAL  # Chernoff's bound on a Gamma law
    return too_far | _wrong_mean(s, shares, runs, cells, len(columns))


def _surprisal(s: Array, shares: Array, cells: Cells) -> Array:
    """The mean of −log Pr[infidelity > s]. About the truth, each term is exponential."""
    beyond = jnp.maximum(1 - cells.mass.sum(), 0) + _LEAST_TAIL
    tails = jnp.append(jnp.cumsum(cells.mass[::-1])[::-1], 0) + beyond
    position = (jnp.arcsin(jnp.sqrt(jnp.minimum(s, 1))) - cells.start) / cells.step
    cell = jnp.clip(position, 0, _CELLS).astype(jnp.int32)
    return -(shares * jnp.log(anp.take(tails, cell))).sum()


def _wrong_mean(s: Array, shares: Array, runs: Array, cells: Cells, d: int) -> Array:
    """Whether the mean of min(s, far) is too far from the model's, by Bernstein's bound."""
    capped = jnp.minimum(jnp.sin(_cell_angles(cells)) ** 2, cells.far)
    beyond = jnp.maximum(1 - cells.mass.sum(), 0)
    mean = (cells.mass * capped).sum() + beyond * cells.far
    variance = (cells.mass * (capped - mean) ** 2).sum() + beyond * (cells.far - mean) ** 2
    chance = jnp.sqrt(2 * _SURPRISAL * variance / runs) + 2 / 3 * _SURPRISAL * cells.far / runs
    # The estimate is fitted to these very outcomes, so they lie closer to it than to the truth.
    fitted = 3 * _huber_score(cells, d).variance / runs
    observed = (shares * jnp.minimum(s, cells.far)).sum()
    return jnp.abs(observed - mean) > chance + fitted + _TABLE_ERROR * mean


def observed_infidelity(columns: Array, shares: Array, runs: Array, eigenvector: Array) -> Array:
    """The eigenvector's mean infidelity, E[s(1−s)] / (runs · gap²), from the scatter alone.

    The gap is that between the top eigenvalue and the mean of the others.
    """
    d, s = len(columns), _infidelities(columns, eigenvector)
    tiny = jnp.finfo(s.dtype).eps ** 2
    gap = jnp.maximum(1 - (shares * s).sum() * d / (d - 1), tiny**0.5)
    doubt = 1 + 3 / jnp.sqrt(runs)  # the scatter is itself only estimated
    return jnp.clip(doubt * (shares * s * (1 - s)).sum() / (runs * gap**2), tiny, 1 - 1 / d)
