"""A plan's target, how far a probe falls short of it, and the shortest noiseless run that meets it.

Each measure of a shortfall is at most 0 where the target is met, and is nearly linear in the
number of queries, which is what `least` needs to search quickly.
"""

import math
from functools import cache, partial
from typing import NamedTuple

from jaxqse._core._cache import cached
from jaxqse._core._search import argmin_unimodal, least
from jaxqse.law._chooser import log_success
from jaxqse.probe._split import MAX_QUERIES, Split, asymptotic_best_split, split_of


class Target(NamedTuple):
    """Pr[error ≤ epsilon] ≥ confidence, and what else `plan` was asked for."""

    d: int
    epsilon: float
    confidence: float
    task: str = "state"
    rank: int | None = None  # of an amplitude's projector; None stands for any
    strength: float = 0.0  # of the depolarizing noise
    max_run: int | None = None
    amplitude: float | None = None  # at which the target must hold; None stands for every one


def excess(failure: float, confidence: float) -> float:
    """The log-odds of failure over those allowed: at most 0 where the target is met."""
    failure = min(max(failure, 1e-30), 1 - 1e-16)
    return math.log(failure * confidence / ((1 - failure) * (1 - confidence)))


def first_guess(d: int, epsilon: float, confidence: float) -> float:
    """A rough number of queries: the better of Heisenberg's scaling and that of plain copies."""
    spread = d - math.log1p(-confidence) / 2
    return spread * min(math.sqrt(d - 1) / epsilon, 1 / epsilon**2 - 1)


def shortfall(split: Split, epsilon: float, confidence: float) -> float:
    """Like `excess`, for the best probe of a split, and accurate at a small confidence too."""
    return math.log(min(max(-log_success(split, epsilon), 1e-30), 1e6) / -math.log(confidence))


@cached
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
