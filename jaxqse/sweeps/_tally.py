"""Summarising a grid point's shots: their mean, its standard error, and their quantiles.

Quantiles are those of the errors once each is rounded to its bin. So a summary does not depend on
how the shots were divided.
"""

import math
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from jaxqse.sweeps._kernels import BINS
from jaxqse.sweeps._rows import QUANTILES


class Summary(NamedTuple):
    """What a row keeps of its shots. A single shot has no standard error."""

    mean: float
    standard_error: float | None
    quantiles: list[float]


@dataclass(frozen=True)
class Tally:
    """Some shots, as their moments and the count in each bin that has any. Tallies can be added."""

    moments: np.ndarray  # the number of shots, their mean, and the sum of squared deviations
    bins: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, moments: np.ndarray, bins: np.ndarray) -> "Tally":
        """From each shot's bin."""
        return cls(moments, *np.unique(bins[bins < BINS], return_counts=True))

    @classmethod
    def of_histogram(cls, moments: np.ndarray, histogram: np.ndarray) -> "Tally":
        """From every bin's count."""
        bins = np.flatnonzero(histogram)
        return cls(moments, bins, histogram[bins].astype(np.int64))

    def __add__(self, other: "Tally") -> "Tally":
        if not len(self.bins):
            return other
        histogram = np.zeros(BINS, np.int64)
        for part in (self, other):
            histogram[part.bins] += part.counts
        return self.of_histogram(pool(np.stack([self.moments, other.moments])), histogram)

    def summary(self) -> Summary:
        """A level's quantile is the ⌈level · shots⌉-th smallest error."""
        shots, (_, mean, squares) = int(self.counts.sum()), self.moments.tolist()
        ranks = [-(-round(level * 10**6) * shots // 10**6) for level in QUANTILES.values()]
        bins = self.bins[np.searchsorted(self.counts.cumsum(), ranks)].tolist()
        standard_error = math.sqrt(squares / (shots - 1) / shots) if shots > 1 else None
        return Summary(mean, standard_error, [_bin_centre(number) for number in bins])

    def pack(self) -> list[Any]:
        """As JSON values, for another process."""
        return [self.moments.tolist(), self.bins.tolist(), self.counts.tolist()]

    @classmethod
    def merge(cls, packed: list[list[Any]]) -> "Tally":
        """The tally of all the shots in some packed tallies."""
        return reduce(add, (cls(np.array(m), *np.array(rest, np.int64)) for m, *rest in packed))


def _bin_centre(number: int) -> float:
    exponent, mantissa = divmod(number, 1 << 13)
    return float(f"{math.ldexp(1 + mantissa / (1 << 13), exponent - 64):.5g}") if number else 0.0


def pool(groups: np.ndarray) -> np.ndarray:
    """Combine rows of (size, mean, squared deviations) into one. Σx² − (Σx)²/n would cancel."""
    sizes, means, squares = np.moveaxis(groups.astype(np.float64), -1, 0)
    total = sizes.sum(-1)
    mean = (sizes * means).sum(-1) / np.maximum(total, 1)
    return np.stack([total, mean, (squares + sizes * (means - mean[..., None]) ** 2).sum(-1)], -1)
