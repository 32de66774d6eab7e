"""Planning for a state's trace distance: the search over splits."""

import math
from functools import cache, partial

from jaxqse._core._search import argmin_unimodal, least
from jaxqse.planning._targets import first_guess, shortfall
from jaxqse.probe._split import MAX_QUERIES, Split, asymptotic_best_split, split_of


def fewest_split(d: int, epsilon: float, confidence: float) -> Split | None:
    """The best split of the least n that meets the target; None past the limit on n.

    On the best coefficients, success rises with L and with N. So it rises with n, and the answer
    is the n that some split meets while the best split of n − 1 does not.
    """

    @cache
    def cost(L: int, n: int) -> float:
        return shortfall(split_of(d, n, L), epsilon, confidence)

    def best_length(n: int, guess: int) -> int:
        if d == 2:  # a query moved from N to L always helps
            return n // 2
        return argmin_unimodal(lambda L: math.exp(cost(L, n)), 0, n // d, guess)

    def rough(n: int) -> float:
        return cost(n // 2 if d == 2 else asymptotic_best_split(d, n).L, n)

    n = least(rough, 1, MAX_QUERIES, first_guess(d, epsilon, confidence))
    if n is None:
        return None
    L = asymptotic_best_split(d, n).L
    while n > 1 and cost(L := best_length(n - 1, L), n - 1) <= 0:
        n = least(partial(cost, L), max(d * L, 1), n - 1, n - 1) or n - 1
    return split_of(d, n, best_length(n, L))
