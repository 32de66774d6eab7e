"""Searches for the fewest queries that meet a target."""

import math
from collections.abc import Callable
from functools import cache, partial

from scipy.optimize import brentq

from jaxqse._core._search import argmin_unimodal, first_true
from jaxqse.probe._best_success import log_success
from jaxqse.probe._coefficients import asymptotic_best_split
from jaxqse.probe._probe import MAX_QUERIES


def excess(failure: float, confidence: float) -> float:
    """The log-odds of failure over those allowed: at most 0 where the target is met."""
    failure = min(max(failure, 1e-30), 1 - 1e-16)
    return math.log(failure * confidence / ((1 - failure) * (1 - confidence)))


def least(cost: Callable[[int], float], low: int, high: int, guess: float) -> int | None:
    """The least k in [low, high] at which a smooth, falling cost is at most 0; None if none is."""
    cost = cache(cost)
    k, growth = round(min(max(guess, low), high)), 0.05
    met = cost(k) <= 0
    while True:
        if k == (low if met else high):
            return low if met else None
        if met:
            other = max(min(round(k / (1 + growth)), k - 1), low)
        else:
            other = min(max(round(k * (1 + growth)), k + 1), high)
        if (cost(other) <= 0) != met:
            break
        k, growth = other, 2.5 * growth
    low, high = sorted((k, other))
    root = brentq(lambda x: cost(round(x)), low, high, xtol=1.5, disp=False)
    return first_true(lambda k: cost(k) <= 0, low + 1, high, round(root))


def first_guess(d: int, epsilon: float, confidence: float) -> float:
    """A rough number of queries: the better of Heisenberg's scaling and that of plain copies."""
    spread = d - math.log1p(-confidence) / 2
    return spread * min(math.sqrt(d - 1) / epsilon, 1 / epsilon**2 - 1)


def shortfall(d: int, L: int, N: int, epsilon: float, confidence: float) -> float:
    """Like `excess`, for the best probe of a split, and accurate at a small confidence too."""
    return math.log(min(max(-log_success(d, L, N, epsilon), 1e-30), 1e6) / -math.log(confidence))


def fewest_split(d: int, epsilon: float, confidence: float) -> tuple[int, int] | None:
    """The best split (L, N) of the least n that meets the target; None past the limit on n.

    On the best coefficients, success rises with L and with N. So it rises with n, and the answer
    is the n that some split meets while the best split of n − 1 does not.
    """

    @cache
    def cost(L: int, n: int) -> float:
        return shortfall(d, L, n - (d - 1) * L, epsilon, confidence)

    def best_length(n: int, guess: int) -> int:
        if d == 2:  # a query moved from N to L always helps
            return n // 2
        return argmin_unimodal(lambda L: math.exp(cost(L, n)), 0, n // d, guess)

    def rough(n: int) -> float:
        return cost(n // 2 if d == 2 else asymptotic_best_split(d, n), n)

    n = least(rough, 1, MAX_QUERIES, first_guess(d, epsilon, confidence))
    if n is None:
        return None
    L = asymptotic_best_split(d, n)
    while n > 1 and cost(L := best_length(n - 1, L), n - 1) <= 0:
        n = least(partial(cost, L), max(d * L, 1), n - 1, n - 1) or n - 1
    L = best_length(n, L)
    return L, n - (d - 1) * L
