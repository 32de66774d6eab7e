"""Amplitude estimators with finitely many outcomes: their exact laws, and drawing from them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxqse.baselines._method import ErrorSampler, Prediction

# Tables are padded to one of a few lengths, so that a sweep over n does not recompile.
_TABLE_SIZES = (2**16, 2**20, 2**24)


def discrete_prediction(
    outcomes: tuple[np.ndarray, np.ndarray], a: float, queries: int
) -> Prediction:
    """The prediction for estimates of the amplitude a that take these values with these chances."""
    errors, chances = np.abs(outcomes[0] - a), outcomes[1]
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
