"""How much each outcome should count, as a function of its distance from the estimate.

At a maximum of the likelihood ℓ(s), the state ψ is an eigenvector of Σ w(s) v v† over the outcomes
v, with the weight w = −d log ℓ / ds. That weight is infinite at each zero of ℓ, and the zeros cut
the likelihood into many local maxima. But ψ is known only to within some error, and so is each
outcome's angle θ from it, with s = sin²θ. We therefore average w over a few such errors, under the
law of θ. One run's worth of blur makes w nearly constant, which gives the plain top eigenvector.
As the runs grow the blur shrinks, and the estimate tends to that of maximum likelihood.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqse._core import _anp as anp
from jaxqse._core._tracing import working
from jaxqse.law._distribution import ErrorDistribution

CELLS = 4096
BLUR = 1.5  # in standard errors of θ. Less leaves local maxima, and more wastes information.
_REACH = 40  # interquartile ranges of θ past its median; further outcomes are ignored
_FAR = 2.0  # an outcome past this multiple of s's 90th percentile counts less in the first estimate
_EMPTY = 1e-6  # a cell with less than this share of the fullest one's mass is rounding


class Cells(NamedTuple):
    """The law of θ in `CELLS` even cells from `start`: each one's mass, and its mass times w.

    Weights are in units of 1/`unit`, the median s, which keeps them of order 1. `far` is the s
    past which the first estimate distrusts an outcome.
    """

    start: Any
    step: Any
    mass: Any
    pull: Any
    unit: Any
    far: Any


class Score(NamedTuple):
    """A weight for each cell, and what follows from it when the runs are many.

    Attributes:
        curvature: the mean restoring force of one run, for a unit displacement of the estimate.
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
    step = (anp.minimum(stop, median + _REACH * (high - low)) - start) / CELLS
    edges = start + step * anp.arange(CELLS + 1, dtype=step.dtype, like=step)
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


def cautious_weights(s: Array, far: Array) -> Array:
    """The first estimate's weights: 1, but falling for the rare far misses that would throw it."""
    return far / anp.maximum(s, far)


def cautious_score(cells: Cells, d: Any) -> Score:
    """The `Score` of `cautious_weights`."""
    s = anp.sin(cell_angles(cells)) ** 2
    return _score_of(cells, cautious_weights(s, cells.far), d)


def blurred_score(cells: Cells, d: Any, runs: Any) -> Score:
    """The likelihood's weights, averaged over what this many runs leave unknown of θ."""
    error = anp.sqrt(cautious_score(cells, d).variance / (2 * (d - 1) * runs))
    width = anp.clip(BLUR * error / cells.step, 1, CELLS / 3)
    frequencies = np.arange(CELLS + 1, dtype=cells.mass.dtype) / (2 * CELLS)
    gaussian = anp.exp(-2 * (np.pi * width * frequencies) ** 2)
    spectra = anp.rfft(anp.stack([cells.mass, cells.pull]), 2 * CELLS)
    mass, pull = anp.irfft(spectra * gaussian)[:, :CELLS]
    # Empty cells take the mean weight if they are nearer than most outcomes, and else none.
    empty, near = _EMPTY * mass.max(), np.arange(CELLS) < mass.argmax()
    default = anp.where(near, cells.pull.sum() / cells.mass.sum(), 0)
    return _score_of(cells, (pull + empty * default) / (anp.abs(mass) + empty), d)


def weights_at(cells: Cells, score: Score, s: Array) -> Array:
    """The weights of outcomes at infidelity s, interpolated between the cells' middles."""
    angle = anp.arcsin(anp.sqrt(anp.minimum(s, 1)))
    position = anp.clip((angle - cells.start) / cells.step - 0.5, 0, CELLS)
    k = anp.minimum(position.astype(np.int32), CELLS - 2)
    low, high = (anp.take(score.weights, j) for j in (k, k + 1))
    return anp.where(position < CELLS, low + (position - k.astype(s.dtype)) * (high - low), 0)


def cell_angles(cells: Cells) -> Array:
    """The θ at the middle of each cell."""
    return cells.start + cells.step * (np.arange(CELLS, dtype=cells.mass.dtype) + 0.5)


def _score_of(cells: Cells, weights: Array, d: Any) -> Score:
    """With w* the likelihood's own weight, the curvature is E[w w* s(1−s)] / (d−1), and the
    variance is E[w² s(1−s)] over the curvature squared.
    """
    angle = cell_angles(cells)
    lever = anp.sin(2 * angle) ** 2 / 4
    curvature = (weights * cells.pull * lever).sum() / (cells.unit * (d - 1))
    load = (anp.abs(weights) * cells.mass * anp.cos(angle) ** 2).sum()
    return Score(weights, curvature, load, (weights**2 * cells.mass * lever).sum() / curvature**2)
