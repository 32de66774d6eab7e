"""The first zero of a Jacobi polynomial, at a cost that does not grow with its degree."""

import math

from jaxqse._core._cache import cached

_MAX_STEPS = 50  # Laguerre's method converges cubically, and takes about four


@cached
def first_zero(degree: int, a: int, b: int) -> float:
    """The least s at which y = P_degree^(a,b)(1 − 2s) vanishes, to a few roundings.

    Jacobi's equation, differentiated j times, ties the ratio r_j = −y^(j)/y^(j+1) to r_(j+1). That
    is a continued fraction for r_0 and r_1, and these give a step of Laguerre's method. All zeros
    are real, so the steps rise to the first one from any point below it.
    """
    # The fraction forgets its start within a few widths of the turning point's Airy layer.
    depth = min(degree, round(14 + 9 * min(a, degree) ** (1 / 3)))
    terms = [
        (a + 1.0 + j, a + b + 2.0 + 2 * j, float((degree - j) * (degree + j + a + b + 1)))
        for j in reversed(range(depth))
    ]
    odds = turning_odds(degree, a, b)
    s = odds / (1 + odds)
    for _ in range(_MAX_STEPS):
        spread, ratio, following = s * (1 - s), math.inf, math.inf
        for constant, slope, eigenvalue in terms:
            following, ratio = ratio, (constant - slope * s - spread / ratio) / eigenvalue
        bend = (degree - 1) * (degree - 1 - degree * ratio / following)
        step = degree * ratio / (1 + math.sqrt(max(bend, 0.0)))
        s += step
        if abs(step) <= 1e-10 * s:
            break
    return s


def turning_odds(degree: int, a: int, b: int) -> float:
    """The s/(1 − s) below which s^(a/2) (1−s)^(b/2) P_degree^(a,b)(1 − 2s) only grows."""
    middle = (2 * degree + a + b + 1) ** 2 - a * a - b * b
    return 2 * a * a / (middle + math.sqrt(middle**2 - 4 * (a * b) ** 2))
