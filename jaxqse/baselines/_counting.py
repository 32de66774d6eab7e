"""Shot counting: the amplitude is the square root of the share of good outcomes."""

import math

import numpy as np
from scipy.special import betainc, betaincc

from jaxqse._core._search import first_true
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


def counting_failure(n: int, epsilon: float, counts: int = 2048) -> float:
    """The largest Pr[|√(k/n) − a| > ε] over amplitudes a, for k ~ Binomial(n, a²).

    It is approached where a count leaves the window, at a = √(k/n) ± ε. The Gaussian limit is
    kinder than the Poisson one, so only the first `counts` values of k are tried.
    """
    k = np.arange(min(n, counts) + 1.0)
    centre = np.sqrt(k / n)
    above, below = centre + epsilon < 1, centre - epsilon > 0
    a = np.concatenate([centre[above] + epsilon, centre[below] - epsilon])
    # The largest count that is too low, and the least that is too high.
    low = np.concatenate(
        [k[above], np.ceil(n * np.maximum(centre[below] - 2 * epsilon, 0) ** 2) - 1]
    )
    high = np.concatenate([np.floor(n * (centre[above] + 2 * epsilon) ** 2) + 1, k[below]])
    too_low = np.where(low >= 0, betaincc(np.maximum(low, 0) + 1, n - low, a**2), 0)
    too_high = np.where(high <= n, betainc(high, np.maximum(n - high, 0) + 1, a**2), 0)
    return float((too_low + too_high).max())


def counting_queries(epsilon: float, confidence: float) -> int:
    """Shots that give √(good/shots) within ε of any amplitude.

    With fewer than the first n tried, an amplitude just over ε too often shows no good shot. The
    failure probability is a sawtooth in n, so we go on in steps of 0.2 %, and bisect the last.
    """

    def enough(n: int) -> bool:
        return all(counting_failure(n, epsilon, k) <= 1 - confidence for k in (4, 2048))

    low = high = max(math.ceil(math.log1p(-confidence) / math.log1p(-(epsilon**2)) - 1e-9), 1)
    while not enough(high):
        low, high = high + 1, high + 1 + high // 512
    return first_true(enough, low, high, (low + high) // 2)


def _predict(d: int, n: int, rank: int, a: float) -> Prediction:
    check_size(d, n)
    return discrete_prediction(counting_outcomes(n, a), a, n)


_FEWEST = {"amplitude": lambda target, _: counting_queries(target.epsilon, target.confidence)}
METHOD = Method("shot counting", "copies", amplitude=_predict, fewest=_FEWEST)
