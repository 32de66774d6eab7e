"""A check that the outcomes scatter as the probe and the noise predict, and a way out if not."""

import jax.numpy as jnp
from jax import Array

from jaxqse.inference._fit import split_along
from jaxqse.inference._score import Cells, cautious_score, cell_angles

_SURPRISE = 12.0  # outcomes that follow the model fail the check less than once in e^12 / 2 times
_TABLE_ERROR = 2e-3  # of the mean, which no number of runs may turn into a misfit


def misfits(columns: Array, shares: Array, runs: Array, state: Array, cells: Cells) -> Array:
    """Whether the mean of min(s, far) about `state` is too far from the model's, by Bernstein."""
    capped = jnp.minimum(jnp.sin(cell_angles(cells)) ** 2, cells.far)
    beyond = jnp.maximum(1 - cells.mass.sum(), 0)
    mean = (cells.mass * capped).sum() + beyond * cells.far
    variance = (cells.mass * (capped - mean) ** 2).sum() + beyond * (cells.far - mean) ** 2
    chance = jnp.sqrt(2 * _SURPRISE * variance / runs) + 2 / 3 * _SURPRISE * cells.far / runs
    # The estimate is fitted to these very outcomes, so they lie closer to it than to the truth.
    fitted = 3 * cautious_score(cells, len(columns)).variance / runs
    observed = (shares * jnp.minimum(split_along(columns, state)[2], cells.far)).sum()
    return jnp.abs(observed - mean) > chance + fitted + _TABLE_ERROR * mean


def observed_infidelity(columns: Array, shares: Array, runs: Array, eigenvector: Array) -> Array:
    """The eigenvector's mean infidelity, E[s(1−s)] / (runs · gap²), from the scatter alone.

    The gap is that between the top eigenvalue and the mean of the others.
    """
    d, s = len(columns), split_along(columns, eigenvector)[2]
    tiny = jnp.finfo(s.dtype).eps ** 2
    gap = jnp.maximum(1 - (shares * s).sum() * d / (d - 1), tiny**0.5)
    doubt = 1 + 3 / jnp.sqrt(runs)  # the scatter is itself only estimated
    return jnp.clip(doubt * (shares * s * (1 - s)).sum() / (runs * gap**2), tiny, 1 - 1 / d)
