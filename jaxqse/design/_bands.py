"""Splitting a change of the coefficients into bands, from the smoothest to the roughest.

K is multiplication by s, so the Hessian of a mean E[φ(s)] is about φ(K). That spans a factor of L²
for φ = s, of L for φ = √s, and is nearly constant for a probability: no fixed change of variables
suits them all. With one weight for each band of K's spectrum, the variables can fit the loss.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg.lapack import dpttrf

from jaxqse.probe._coefficients import closed_form_infidelity, infidelity_matrix
from jaxqse.probe._split import Split

_RATIO = 12.0  # between one band's s and the next's
_LOWEST = 1e-14  # rounding K moves its spectrum by nearly this much


class Bands(NamedTuple):
    """The low-pass filters Q_j = σ_j / (K + σ_j), as LDLᵀ factors of shape (L + 1, filters)."""

    multipliers: Array  # row i carries entry i − 1 into entry i; row 0 is zero
    gains: Array  # σ_j over the pivots

    @property
    def number(self) -> int:
        """How many bands there are: Q_0, the differences Q_j − Q_(j−1), and 1 − Q_last."""
        return self.gains.shape[1] + 1


def cutoffs(split: Split) -> np.ndarray:
    """The σ_j. They rise from the paper's closed-form infidelity towards the largest s."""
    d, L, N = split
    low = max(closed_form_infidelity(split), _LOWEST)
    high = 1 - ((N - L) / (N + L + d)) ** 2
    return low * _RATIO ** np.arange(max(math.ceil(math.log(high / low, _RATIO)), 1))


def make_bands(split: Split, dtype: Any) -> Bands:
    """Factorise in float64, where a small σ survives being added to K. It needs L ≥ 1."""
    diagonal, off = infidelity_matrix(split)
    multipliers, gains = [], []
    for sigma in cutoffs(split):
        pivots, below, _ = dpttrf(diagonal + sigma, off)
        multipliers.append(np.append(0.0, -below))
        gains.append(sigma / pivots)
    return Bands(*(jnp.asarray(np.stack(x, axis=1).astype(dtype)) for x in (multipliers, gains)))


def weigh(bands: Bands, weights: Array, x: Array) -> Array:
    """Σ_j weights_j · (band j of x), in O(L) a band. The bands of x add up to x.

    The map is symmetric, and positive definite if the weights are positive.
    """
    y = _recur(bands.multipliers, jnp.broadcast_to(x[:, None], bands.gains.shape))
    backwards = jnp.roll(bands.multipliers[::-1], 1, axis=0)
    filtered = _recur(backwards, (bands.gains * y)[::-1])[::-1]
    return weights[-1] * x - (jnp.diff(weights) * filtered).sum(axis=1)


def recur_in_turn(a: Array, b: Array) -> Array:
    """y_i = a_i y_(i−1) + b_i along the first axis, one row after another."""
    return lax.scan(lambda y, row: (row[0] * y + row[1],) * 2, jnp.zeros_like(b[0]), (a, b))[1]


def recur_in_parallel(a: Array, b: Array) -> Array:
    """The same recurrence in log L rounds, for an accelerator."""
    return lax.associative_scan(lambda p, q: (p[0] * q[0], q[0] * p[1] + q[1]), (a, b))[1]


def _recur(a: Array, b: Array) -> Array:
    return lax.platform_dependent(a, b, cpu=recur_in_turn, default=recur_in_parallel)
