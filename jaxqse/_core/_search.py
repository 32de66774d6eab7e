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
