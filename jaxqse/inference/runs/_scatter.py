"""A check that the outcomes scatter as the probe and the noise predict, and a way out if not."""

import jax.numpy as jnp
from jax import Array

from jaxqse._core import _anp as anp
from jaxqse.inference.runs._fit import infidelities
from jaxqse.inference.runs._score import CELLS, Cells, cautious_score, cell_angles

_SURPRISE = 12.0  # outcomes that follow the model fail the checks less than once in e^12 / 3 times
_TABLE_ERROR = 2e-3  # of the mean, which no number of runs may turn into a misfit
_SURPRISE_MARGIN, _LEAST_TAIL = 1.02, 1e-5  # the same for the surprise, and for a far tail


def misfits(columns: Array, shares: Array, runs: Array, state: Array, cells: Cells) -> Array:
    """Whether the outcomes fail either check: one for many runs, and one for as few as three."""
    s = infidelities(columns, state)
    # One far miss can drag the estimate of a few runs, so the outcome nearest to it is tried too.
    nearest = columns[:, jnp.where(shares > 0, s, 2).argmin()]
    surprises = [_surprise(x, shares, cells) for x in (s, infidelities(columns, nearest))]
    mean = jnp.maximum(jnp.minimum(*surprises) / _SURPRISE_MARGIN, 1)
    too_far = runs * (mean - 1 - jnp.log(mean)) > _SURPRISE  # Chernoff's bound on a Gamma law
    return too_far | _wrong_mean(s, shares, runs, cells, len(columns))


def _surprise(s: Array, shares: Array, cells: Cells) -> Array:
    """The mean of −log Pr[infidelity > s]. About the truth, each term is exponential."""
    beyond = jnp.maximum(1 - cells.mass.sum(), 0) + _LEAST_TAIL
    tails = jnp.append(jnp.cumsum(cells.mass[::-1])[::-1], 0) + beyond
    position = (jnp.arcsin(jnp.sqrt(jnp.minimum(s, 1))) - cells.start) / cells.step
    cell = jnp.clip(position, 0, CELLS).astype(jnp.int32)
    return -(shares * jnp.log(anp.take(tails, cell))).sum()


def _wrong_mean(s: Array, shares: Array, runs: Array, cells: Cells, d: int) -> Array:
    """Whether the mean of min(s, far) is too far from the model's, by Bernstein's bound."""
    capped = jnp.minimum(jnp.sin(cell_angles(cells)) ** 2, cells.far)
    beyond = jnp.maximum(1 - cells.mass.sum(), 0)
    mean = (cells.mass * capped).sum() + beyond * cells.far
    variance = (cells.mass * (capped - mean) ** 2).sum() + beyond * (cells.far - mean) ** 2
    chance = jnp.sqrt(2 * _SURPRISE * variance / runs) + 2 / 3 * _SURPRISE * cells.far / runs
    # The estimate is fitted to these very outcomes, so they lie closer to it than to the truth.
    fitted = 3 * cautious_score(cells, d).variance / runs
    observed = (shares * jnp.minimum(s, cells.far)).sum()
    return jnp.abs(observed - mean) > chance + fitted + _TABLE_ERROR * mean


def observed_infidelity(columns: Array, shares: Array, runs: Array, eigenvector: Array) -> Array:
    """The eigenvector's mean infidelity, E[s(1−s)] / (runs · gap²), from the scatter alone.

    The gap is that between the top eigenvalue and the mean of the others.
    """
    d, s = len(columns), infidelities(columns, eigenvector)
    tiny = jnp.finfo(s.dtype).eps ** 2
    gap = jnp.maximum(1 - (shares * s).sum() * d / (d - 1), tiny**0.5)
    doubt = 1 + 3 / jnp.sqrt(runs)  # the scatter is itself only estimated
    return jnp.clip(doubt * (shares * s * (1 - s)).sum() / (runs * gap**2), tiny, 1 - 1 / d)
