"""Searches over integers that spend few evaluations when the first guess is good."""

from collections.abc import Callable
from functools import cache


def first_true(holds: Callable[[int], bool], low: int, high: int, guess: int) -> int:
    """The least k in [low, high) from which `holds` is true; `high` if there is none."""
    k, step = guess, 1
    while low < high:
        k = min(max(k, low), high - 1)
        if holds(k):
            high = k
            k = max(k - step, (low + high) // 2)
        else:
            low = k + 1
            k = min(k + step, (low + high) // 2)
        step *= 2
    return low


def argmin_unimodal(cost: Callable[[int], float], low: int, high: int, guess: int) -> int:
    """The first k in [low, high] that minimises a cost which falls and then rises."""
    cached = cache(cost)
    return first_true(lambda k: cached(k) <= cached(k + 1) * (1 + 1e-14), low, high, guess)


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
    from scipy.optimize import brentq  # slow to import, and only a plan comes this far

    low, high = sorted((k, other))
    root = brentq(lambda x: cost(round(x)), low, high, xtol=1.5, disp=False)
    return first_true(lambda k: cost(k) <= 0, low + 1, high, round(root))
