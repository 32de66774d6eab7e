"""The best proven floor on the mean infidelity, at any size."""

from functools import partial
from typing import Any, Literal, get_args, overload

import numpy as np

from jaxqse._core._checks import MAX_DIMENSION, Counts, for_each_count, integer
from jaxqse._core._errors import InputError, InputTypeError, LimitError
from jaxqse.bounds._blocks import largest_size, lowest_block
from jaxqse.bounds._closed_form import closed_form_floor, inverse_floor
from jaxqse.probe._coefficients import closed_form_infidelity, lowest_mode
from jaxqse.probe._split import MAX_L, MAX_QUERIES, conjugate_split

BoundMethod = Literal["auto", "exact", "closed-form"]

_MAX_EXACT_QUERIES = 2 * MAX_L  # for the exact bound with inverses
_QUICK_QUERIES = 4000  # it takes about a millisecond here
_QUICK_COLUMNS = 30_000  # and that over every block less than a tenth of a second


@overload
def lower_bound(d: int, n: int, inverse: bool = False, method: BoundMethod = "auto") -> float: ...
@overload
def lower_bound(
    d: int, n: Counts, inverse: bool = False, method: BoundMethod = "auto"
) -> np.ndarray: ...
def lower_bound(d: int, n: Any, inverse: bool = False, method: BoundMethod = "auto") -> Any:
    """A floor on the mean infidelity, over Haar-random U, of any n-query estimate of U|d>.

    It covers adaptive protocols, ancillas and controlled queries. Each outcome's amplitude is a
    polynomial of degree at most n in U's entries, so the mean infidelity is at least the lowest
    eigenvalue of multiplication by s = 1 − |U_dd|² on those polynomials. The proof is ours and
    unrefereed; the manual's page on the lower bound gives it.

    Args:
        d: The dimension.
        n: The most queries that the protocol ever makes, or an array of such whole numbers.
        inverse: Whether each query may be to U, U†, U* or Uᵀ, and not only to U.
        method: "exact" computes that eigenvalue. It reaches n = 270 at d = 3, 105 at d = 4, 58 at
            d = 6 and 43 at any d, and takes seconds near those limits; with `inverse`, or at
            d = 2, it reaches 2e7. "closed-form" is a formula below the eigenvalue, and takes
            milliseconds at any size. "auto" is exact within those limits. Past them it is the
            closed form or the bound with inverses, whichever is higher.

    Returns:
        A mean infidelity that no such protocol goes below, computed in float64: a float, or a
        NumPy array of n's shape.

    >>> print(f"{qse.lower_bound(3, 12):.6f} {qse.Probe.optimal(3, 12).infidelity():.6f}")
    0.089139 0.089139
    >>> print(f"{qse.lower_bound(3, 12, inverse=True):.6f}")
    0.056263
    >>> print(f"{qse.lower_bound(256, 10**6):.3g} {qse.Probe.optimal(256, 10**6).infidelity():.3g}")
    1.55e-05 1.69e-05
    """
    d = integer("d", d, 2, MAX_DIMENSION)
    if not isinstance(inverse, bool | np.bool_):
        raise InputTypeError(f"inverse must be True or False, got {inverse!r:.40}")
    if not isinstance(method, str) or method not in get_args(BoundMethod):
        raise InputError(f"method must be 'auto', 'exact' or 'closed-form', got {method!r:.40}")
    return for_each_count(partial(_bound, d, inverse, method), "n", n, MAX_QUERIES)


def _bound(d: int, inverse: bool, method: BoundMethod, n: int) -> float:
    if method == "closed-form":
        return inverse_floor(d, n) if inverse else closed_form_floor(d, n)
    if inverse or d == 2:  # a qubit's U* is U between two fixed gates, up to a phase
        if method == "exact" and n > _MAX_EXACT_QUERIES:
            raise LimitError(
                f"n = {n:,} is past the bound's limit of {_MAX_EXACT_QUERIES:,}; use method='auto'"
            )
        return floor_with_inverses(d, n, _MAX_EXACT_QUERIES)
    if n <= (limit := largest_size(d)):
        return lowest_block(d, n)[0]
    if method == "exact":
        raise LimitError(
            f"n = {n:,} is past the limit of {limit} for the bound over every block at d = {d}; "
            "use fewer queries, or method='auto' for a lower floor"
        )
    return proven_floor(d, n, _MAX_EXACT_QUERIES)


def quick_bound(d: int, n: int) -> float:
    """`lower_bound` where that takes under a second, and `proven_floor` elsewhere."""
    if d > 2 and n <= largest_size(d, _QUICK_COLUMNS):
        return lowest_block(d, n)[0]
    return proven_floor(d, n, 50 * _QUICK_QUERIES)


def proven_floor(d: int, n: int, exact_up_to: int = _QUICK_QUERIES) -> float:
    """The higher of the closed form and the bound with inverses. By default it is always quick."""
    forward = closed_form_floor(d, n)
    if forward >= closed_form_infidelity(conjugate_split(d, n)):  # which queries to U* attain
        return forward
    return max(forward, floor_with_inverses(d, n, exact_up_to))


def floor_with_inverses(d: int, n: int, exact_up_to: int = _QUICK_QUERIES) -> float:
    """The floor when each query may be to U, U†, U* or Uᵀ. It holds for forward queries too.

    Up to so many queries it is exact: the least mean infidelity of the split L = n // 2, N = n − L.
    """
    return lowest_mode(conjugate_split(d, n))[0] if n <= exact_up_to else inverse_floor(d, n)
