"""Summarising a grid point's shots: their mean, its standard error, and their quantiles.

Shots come in blocks, and block b is drawn from `fold_in(key, b)`. Quantiles are those of the errors
once each is rounded to its bin. So a summary does not depend on how the blocks are divided among
chunks, devices and processes.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse.baselines._method import ErrorSampler
from jaxqse.sweeps._rows import QUANTILES

# A bin holds the errors that agree to 13 binary places, from 2⁻⁶⁴ to 1.
_DROPPED_BITS = 23 - 13
_FIRST_BIN = (127 - 64) << 13
BINS = (64 << 13) + 1


class Summary(NamedTuple):
    """What a row keeps of its shots. A single shot has no standard error."""

    mean: float
    standard_error: float | None
    quantiles: list[float]


@dataclass(frozen=True)
class Tally:
    """Two moments of some shots, and the count in each bin. Tallies can be added."""

    shots: int
    mean: float
    squares: float  # the sum of squared deviations from the mean
    histogram: np.ndarray

    def summary(self) -> Summary:
        """The summary of these shots."""
        bins = np.searchsorted(self.histogram.cumsum(), quantile_ranks(self.shots))
        return summarise(self.shots, self.mean, self.squares, bins.tolist())

    def pack(self) -> list[Any]:
        """As JSON values, for another process."""
        bins = np.flatnonzero(self.histogram)
        return [self.shots, self.mean, self.squares, bins.tolist(), self.histogram[bins].tolist()]

    @classmethod
    def merge(cls, packed: list[list[Any]]) -> "Tally":
        """The tally of all the shots in some packed tallies."""
        histogram = np.zeros(BINS, np.int64)
        for *_, bins, counts in packed:
            histogram[np.array(bins, int)] += np.array(counts, np.int64)
        shots, mean, squares = pool(np.array([part[:3] for part in packed])).tolist()
        return cls(int(shots), mean, squares, histogram)


def quantile_ranks(shots: int) -> list[int]:
    """A level's quantile is the ⌈level · shots⌉-th smallest error."""
    return [-(-round(level * 10**6) * shots // 10**6) for level in QUANTILES.values()]


def summarise(shots: int, mean: float, squares: float, bins: Iterable[int]) -> Summary:
    """From two moments, and the bin that holds each quantile."""
    standard_error = math.sqrt(squares / (shots - 1) / shots) if shots > 1 else None
    return Summary(mean, standard_error, [_bin_centre(number) for number in bins])


def _bin_centre(number: int) -> float:
    exponent, mantissa = divmod(number, 1 << 13)
    return float(f"{math.ldexp(1 + mantissa / (1 << 13), exponent - 64):.5g}") if number else 0.0


def pool(groups: np.ndarray) -> np.ndarray:
    """Combine rows of (size, mean, squared deviations) into one. Σx² − (Σx)²/n would cancel."""
    sizes, means, squares = np.moveaxis(groups.astype(np.float64), -1, 0)
    total = sizes.sum(-1)
    mean = (sizes * means).sum(-1) / np.maximum(total, 1)
    return np.stack([total, mean, (squares + sizes * (means - mean[..., None]) ** 2).sum(-1)], -1)


def draw_blocks(
    sampler: ErrorSampler, key: Array, blocks: Array, sizes: Array
) -> tuple[Array, Array]:
    """Draw the first `sizes` shots of each of the numbered `blocks`, on the device.

    Returns each shot's bin, which is `BINS` for a shot not taken, and each block's size, mean and
    squared deviations.
    """

    def draw(number: Array) -> Array:
        own = jax.random.fold_in(key, number)
        return sampler.draw(*sampler.static, own, *sampler.parameters, (sampler.block,))

    errors = jax.vmap(draw)(blocks)
    live = jnp.arange(sampler.block, dtype=sizes.dtype) < sizes[:, None]
    means = jnp.where(live, errors, 0).sum(1) / jnp.maximum(sizes, 1).astype(errors.dtype)
    squares = jnp.square(jnp.where(live, errors - means[:, None], 0)).sum(1)
    # The bits of a positive float rise with it, so their top part is a logarithmic bin.
    bits = lax.bitcast_convert_type(errors.astype(jnp.float32), jnp.int32)
    bins = ((bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS) - _FIRST_BIN
    bins = jnp.where(live, jnp.clip(bins, 0, BINS - 1), BINS)
    return bins.ravel(), jnp.stack([sizes.astype(errors.dtype), means, squares], axis=1)
