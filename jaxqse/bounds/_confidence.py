"""A floor on the queries that reach a trace distance with a given confidence."""

import math
from collections.abc import Callable
from functools import cache, partial

from scipy.optimize import minimize_scalar

from jaxqse._core._cache import cached
from jaxqse._core._search import least
from jaxqse.bounds._closed_form import closed_form_floor
from jaxqse.bounds._floor import floor_with_inverses, proven_floor

_MAX_DEGREE = 2**58  # the closed form multiplies it by 16 in int64
_TOLERANCE = 1e-5  # of the closed form, which the search evaluates about a hundred times
_MARGIN = 1e-12  # for rounding, where a floor is exact and a protocol just meets the target


@cached
def query_floor(d: int, epsilon: float, confidence: float) -> int:
    """No forward protocol with fewer queries has Pr[trace distance ≤ ε] ≥ `confidence`.

    The estimate is a pure state. The floor holds with noise too, as a protocol could add the noise
    itself. It says nothing of amplitudes. The arguments are taken to have been checked.
    """
    # A factor s in an amplitude costs d forward queries, as det(U)·s, or two with inverses.
    forward = partial(closed_form_floor, d, tolerance=_TOLERANCE)
    inverse = partial(floor_with_inverses, d)
    guess = min(d**1.5 / epsilon, d / epsilon**2)
    return max(
        _best_filter(forward, d, epsilon, confidence, guess),
        _best_filter(inverse, 2, epsilon, confidence, d / epsilon),
    )


def query_floor_for_mean(d: int, infidelity: float) -> int:
    """No forward protocol with fewer queries has a mean infidelity this low."""
    if infidelity >= 1 - 1 / d:  # that of a blind guess
        return 0
    guess = min(d**1.5 / infidelity**0.5, d / infidelity)
    return _least_degree(partial(proven_floor, d), infidelity, guess)


def filtered_infidelity(epsilon: float, confidence: float, k: int) -> float:
    """The most that E[sF²]/E[F²] can be, if Pr[s ≤ ε²] ≥ P and F is the filter of degree k.

    With ε = sin θ, (2k+1)θ ≤ π/2 and G = sin²((2k+1)θ)/ε², it is (PGε² + 1 − P) / (PG + 1 − P).
    """
    weight = confidence * (math.sin((2 * k + 1) * math.asin(epsilon)) / epsilon) ** 2
    return (weight * epsilon**2 + (1 - confidence)) / (weight + (1 - confidence))


def _best_filter(
    floor: Callable[[int], float], cost: int, epsilon: float, confidence: float, guess: float
) -> int:
    """The queries that `floor` forces, when each degree of the filter stands for `cost` queries.

    Every k gives a true floor, so a search that misses the best k loses only sharpness.
    """
    floor = cache(floor)

    @cache
    def queries(k: int) -> int:
        nonlocal guess
        guess = degree = _least_degree(floor, filtered_infidelity(epsilon, confidence, k), guess)
        return degree - cost * k if degree > 1 else 0

    largest = int((math.pi / 2 / math.asin(epsilon) - 1) / 2)
    found = minimize_scalar(
        lambda x: -queries(round(math.expm1(x))),
        bounds=(0, math.log1p(largest)), method="bounded", options={"xatol": 0.02},
    )  # fmt: skip
    return max(queries(0), queries(largest), round(-found.fun), 0)


def _least_degree(floor: Callable[[int], float], infidelity: float, guess: float) -> int:
    """The first degree, from 1 on, whose floor allows this mean infidelity.

    The search has seen the degree below its answer fail, and that rules out all lower ones.
    """
    allowed = infidelity * (1 + _MARGIN)
    return least(lambda n: math.log(floor(n) / allowed), 1, _MAX_DEGREE, guess) or _MAX_DEGREE
