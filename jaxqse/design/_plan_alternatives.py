"""The queries that other protocols need for the same target. None means past the search's limit."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import betainc, betaincc

from jaxqse._core._search import first_true
from jaxqse.planning._state_search import first_guess, least, shortfall
from jaxqse.probe import _law_table
from jaxqse.probe._angle_grid import concrete_values, panels
from jaxqse.probe._coefficients import analytic_coefficients
from jaxqse.probe._probe import MAX_QUERIES, paper_split

MAX_ANALYTIC_L = 400_000
_MAX_COPIES = 10**30


def copies_queries(d: int, epsilon: float, confidence: float) -> int | None:
    """Plain copies under the best collective measurement, for which s ~ Beta(d − 1, n + 1)."""

    def enough(n: int) -> bool:
        return bool(betaincc(d - 1.0, n + 1.0, epsilon**2) <= 1 - confidence)

    n = first_true(enough, 1, _MAX_COPIES, round(d / epsilon**2))
    return n if n < _MAX_COPIES else None


def conjugate_queries(d: int, epsilon: float, confidence: float) -> int | None:
    """Queries to U and U*. A block of d − 1 then costs one, and the best split is the even one."""
    return least(
        lambda n: shortfall(d, n // 2, n - n // 2, epsilon, confidence),
        1,
        MAX_QUERIES,
        first_guess(2, epsilon, confidence) + d * (1 / epsilon - 1),
    )


def analytic_failure(d: int, n: int, epsilon: float) -> float:
    """Pr[s > ε²] for the paper's probe, in float64 whatever JAX's precision."""
    split = (d, *paper_split(d, n))
    values = concrete_values(*split, analytic_coefficients(*split))
    table = _law_table.build(np, panels(*split), values)[0]
    return float(_law_table.tail(np, table, np.array(epsilon**2), upper=True))


def analytic_queries(d: int, cost: Callable[[int], float], guess: float) -> int | None:
    """The least n at which a cost of the paper's probe is at most 0.

    It is not monotone in n: it can jump up where L steps, every 2d queries. So we find the first
    run of 2d whose last member is enough, and then search within that run.
    """
    cost = cache(cost)
    longest = min(MAX_ANALYTIC_L, MAX_QUERIES // (2 * d) - 1)
    if guess > 2 * d * (longest + 1):
        return None
    L = least(lambda L: cost(2 * d * L + 2 * d - 1), 0, longest, guess / (2 * d))
    if L is None:
        return None
    return least(cost, max(2 * d * L, 1), 2 * d * L + 2 * d - 1, 2 * d * L + 2 * d - 1)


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
