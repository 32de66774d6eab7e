"""The floor when each query may be to U, U†, U* or Uᵀ. It holds for forward queries too."""

import math

from scipy.special import jn_zeros

from jaxqse._core._errors import LimitError
from jaxqse.probe._coefficients import lowest_mode
from jaxqse.probe._split import MAX_L, conjugate_split

MAX_EXACT_QUERIES = 2 * MAX_L
_MAX_BESSEL_ORDER = 1000  # past it, the turning point is within 4 % of the zero


def exact_inverse_bound(d: int, n: int) -> float:
    """The least mean infidelity with inverses: that of the split L = n // 2, N = n − L."""
    if n > MAX_EXACT_QUERIES:
        raise LimitError(
            f"n = {n:,} is past the bound's limit of {MAX_EXACT_QUERIES:,}; use method='auto'"
        )
    return lowest_mode(conjugate_split(d, n))[0]


def inverse_floor(d: int, n: int) -> float:
    """A closed form just below `exact_inverse_bound`, by Sturm's comparison theorem.

    Round n up to be odd, and put α = d − 2 and κ = n + d + 1. The exact bound is sin²θ at the first
    zero of a Jacobi function, which solves u″ + (κ² − (α² − ¼)/sin²θ − ¾/cos²θ) u = 0. It has no
    zero while the bracket is negative, nor before the first zero of J_α(θ√(κ² + 1)).
    """
    order, frequency = d - 2, (n | 1) + d + 1
    if order > _MAX_BESSEL_ORDER:
        return (order**2 - 0.25) / frequency**2
    angle = jn_zeros(order, 1)[0] / math.hypot(frequency, 1)
    return max(math.sin(angle) ** 2, (order**2 - 0.25) / frequency**2)
