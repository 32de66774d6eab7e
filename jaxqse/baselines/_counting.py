"""Shot counting: the amplitude is the square root of the share of good outcomes."""

import math

import numpy as np

from jaxqse.baselines._discrete import discrete_prediction
from jaxqse.baselines._method import Method, Prediction
from jaxqse.probe._split import check_size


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


def _predict(d: int, n: int, rank: int, a: float) -> Prediction:
    check_size(d, n)
    return discrete_prediction(counting_outcomes(n, a), a, n)


METHOD = Method("shot counting", "copies", amplitude=_predict)
