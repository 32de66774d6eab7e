"""Amplitude estimators with finitely many outcomes: their exact laws, and drawing from them.

Shot counting takes the square root of the share of good outcomes. The phase estimation of Brassard,
Høyer, Mosca and Tapp needs U†.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxqse._core._checks import integer
from jaxqse.baselines._method import ErrorSampler, Method, Prediction
from jaxqse.probe._split import check_size

MAX_PHASE_POINTS = 10**7
# Tables are padded to one of a few lengths, so that a sweep over n does not recompile.
_TABLE_SIZES = (2**16, 2**20, 2**24)


def counting_outcomes(n: int, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
    """The estimates √(k/n) from k good outcomes in n runs, and their binomial probabilities.

    Counts far from the mean, of total probability below 1e-20, are left out.
    """
    from scipy.stats import binom  # slow to import, and only this method needs it

    p = amplitude**2
    reach = 10 * math.sqrt(n * p * (1 - p)) + 40
    k = np.arange(max(0, math.floor(n * p - reach)), min(n, math.ceil(n * p + reach)) + 1)
    # SciPy overflows on a p near the smallest float, where no outcome is good anyway.
    return np.sqrt(k / n), binom.pmf(k, n, p if p > 1e-200 else 0.0)


def _counting(d: int, n: int, rank: int, a: float) -> Prediction:
    check_size(d, n)
    return _prediction(*counting_outcomes(n, a), a, n)


def brassard_outcomes(M: int, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
    """The estimates sin(πy/M), 0 ≤ y ≤ M/2, of phase estimation on M points, and their chances.

    With amplitude sin θ and D(x) = sin²(Mπx) / (M² sin²πx), outcome y has probability
    ½[D(y/M − θ/π) + D(y/M + θ/π)]. Outcomes y and M − y give one estimate, and are merged.
    """
    M = integer("the number of phase points M", M, 1, MAX_PHASE_POINTS)
    y = np.arange(M)
    values, phase = np.sin(np.pi * y[: M // 2 + 1] / M), M * math.asin(amplitude) / math.pi
    if abs(phase - round(phase)) <= 1e-15 * phase:  # on a phase point: exact, not 1e-16 off
        values[round(phase)] = amplitude
        return values, 1.0 * (y[: len(values)] == round(phase))
    offset = y - phase
    offset -= M * np.round(offset / M)
    # Merging y with M − y swaps the two terms, so one of them is enough.
    chances = np.bincount(np.minimum(y, M - y), (np.sinc(offset) / np.sinc(offset / M)) ** 2)
    return values, chances


def _brassard(d: int, n: int, rank: int, a: float) -> Prediction:
    """One call prepares the state, and each of M − 1 Grover steps calls U† and U."""
    M = (n + 1) // 2
    return _prediction(*brassard_outcomes(M, a), a, 2 * M - 1)


def _prediction(values: np.ndarray, chances: np.ndarray, a: float, queries: int) -> Prediction:
    """The prediction for estimates of the amplitude a that take these values with these chances."""
    errors = np.abs(values - a)
    mean = float((errors * chances).sum() / chances.sum())
    return Prediction(
        mean, queries, lambda: ErrorSampler(draw_outcomes, outcome_table(errors, chances))
    )


def outcome_table(values: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The thresholds and the values that `draw_outcomes` takes.

    Thresholds are 32-bit integers: a float32 uniform would cut off a heavy tail at 1e-7.
    """
    order = np.argsort(values, kind="stable")
    ends = np.round(chances[order].cumsum() / chances.sum() * 2**32)
    possible = np.diff(ends, prepend=0) > 0
    padding = (0, next(size for size in _TABLE_SIZES if size >= possible.sum()) - possible.sum())
    thresholds = (ends[possible] - 1).astype(np.uint32)
    return np.pad(thresholds, padding, "edge"), np.pad(values[order][possible], padding, "edge")


def draw_outcomes(
    key: Array, thresholds: UInt32[Array, " k"], values: Float[Array, " k"], shape: tuple[int, ...]
) -> Float[Array, "..."]:
    """Draw from an `outcome_table`, by bisection."""
    bits = jax.random.bits(key, shape, jnp.uint32)
    return values[jnp.searchsorted(thresholds, bits)]


METHODS = {
    "counting": Method("shot counting", "copies", amplitude=_counting),
    "brassard": Method("phase estimation with U†", "forward+inverse", amplitude=_brassard),
}
