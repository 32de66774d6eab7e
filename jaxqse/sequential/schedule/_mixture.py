"""The law of the infidelity: gamma laws, mixed over visibilities and over rare bad runs."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtri

from jaxqse.sequential.schedule._forecast import Forecast

NEGLIGIBLE = 1e-7  # probability; far below what the highest confidence leaves out
_ALIKE = 0.02  # laws whose means agree to this share count as one
# Now and then the rest of G is so large that one direction of the column is hardly learned. These
# are how many times its usual error it keeps, and how often, at the risk of a tuned ladder on a
# qubit. They lie above the tail of 10⁵ simulated runs there, and larger d have lighter tails.
_STUCK, _CHANCES, _TUNED_RISK = np.array([0, 4, 40, 600]), np.array([4e-3, 1e-3, 1.5e-4]), 0.1


class Mixture(NamedTuple):
    """Gamma laws, in order of their means."""

    weights: np.ndarray
    means: np.ndarray
    shapes: np.ndarray

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """By interpolation, in scales on which each law is nearly straight."""
        weights, means, shapes = (np.asarray(x, float) for x in self)
        scales = means / shapes
        low, high = (scales * gammaincinv(shapes, x) for x in (NEGLIGIBLE, 1 - NEGLIGIBLE))
        points = np.geomspace(low.min(), high.max(), 600)
        below = gammainc(shapes, points[:, None] / scales) @ weights
        scores = ndtri(np.clip(below, 1e-300, 1 - 1e-15))
        return np.minimum(np.exp(np.interp(ndtri(levels), scores, np.log(points))), 1)


def mixture(d: int, forecast: Forecast, weights: np.ndarray) -> Mixture:
    """For a forecast at each point of a grid that has these probabilities."""
    mean, shape, risk = (np.reshape(x, (-1, 1)) for x in forecast)
    chances = _CHANCES * np.minimum(risk * d / _TUNED_RISK, 1)
    weights = weights[:, None] * np.hstack([1 - chances.sum(1, keepdims=True), chances])
    means = mean / (1 + risk) * (1 + _STUCK / (d - 1))
    kept = weights > NEGLIGIBLE / 10
    weights, means, shapes = weights[kept], means[kept], np.broadcast_to(shape, kept.shape)[kept]
    _, group = np.unique(np.round(np.log(means) / _ALIKE), return_inverse=True)
    masses, means, shapes = (np.bincount(group, weights * x) for x in (1, means, shapes))
    return Mixture(masses / masses.sum(), means / masses, shapes / masses)
