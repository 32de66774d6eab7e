"""Formulas just below the exact floors.

docs/theory/lower-bound.md proves that for forward queries,
and docs/theory/optimality.md that with inverses.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import jn_zeros

TOLERANCE = 1e-6  # how far, relatively, the result may lie below the true minimum over |μ|
_PIECES = 16  # into which each undecided range of |μ| is cut
_Z_STEPS = 4  # of the fixed-point iteration; more change the floor by under 1e-9
_ROUNDING = 1e-13  # far more than float64 loses in sums and products of positive terms
_MAX_BESSEL_ORDER = 1000  # past it, the turning point is within 4 % of the zero


def closed_form_floor(d: int, n: int, tolerance: float = TOLERANCE) -> float:
    """A floor under every forward-query block: the least `block_floor` over |μ| = 0…n, from below.

    A block's floor falls with the boxes in μ and with the spare ones, so taking the most of each
    gives a floor for a whole range of |μ|. Ranges are cut up until none is far below a floor that
    some single |μ| has. Every |μ| is in some range, so no minimum can be missed.
    """
    first, last = np.array([0]), np.array([n])
    floor = attained = np.inf
    while first.size:
        edges = first[:, None] + (last - first + 1)[:, None] * np.arange(_PIECES + 1) // _PIECES
        first, last = edges[:, :-1], edges[:, 1:] - 1
        first, last = first[first <= last], last[first <= last]
        floors = block_floor(d, last, n - first)
        likeliest = first[floors.argmin()]
        attained = min(attained, float(block_floor(d, likeliest, n - likeliest)))
        settled = (first == last) | (floors >= attained * (1 - tolerance))
        floor = floors[settled].min(initial=floor)
        first, last = first[~settled], last[~settled]
    return float(floor) * (1 - _ROUNDING)


def block_floor(d: int, boxes: ArrayLike, spare: ArrayLike) -> np.ndarray:
    """A floor on the least eigenvalue γ of any block with |μ| = `boxes` and n − |μ| = `spare`.

    With m = d − 1, L = |μ|/m and w = n − |μ|, every z > 0 gives

        √γ ≥ 2m√z / ( √((w+m)(L+z)² + 4zm²) + (L+z+m)√(w+1) )

    The iteration seeks the z at which this is largest, but the result is a floor wherever it stops.
    """
    m = float(d - 1)
    L, w = np.asarray(boxes) / m, np.asarray(spare, np.float64)
    down = np.sqrt(w + 1)

    def up(z: np.ndarray) -> np.ndarray:
        return np.sqrt((w + m) * (L + z) ** 2 + 4 * z * m**2)

    z = L + m / 2
    for _ in range(_Z_STEPS):
        z = L + m * down / (down + (w + m) * (L + z) / up(z))
    return 4 * m**2 * z / (up(z) + (L + z + m) * down) ** 2


def inverse_floor(d: int, n: int) -> float:
    """A closed form just below the bound with inverses, by Sturm's comparison theorem.

    Round n up to be odd, and put α = d − 2 and κ = n + d + 1. The exact bound is sin²θ at the first
    zero of a Jacobi function, which solves u″ + (κ² − (α² − ¼)/sin²θ − ¾/cos²θ) u = 0. It has no
    zero while the bracket is negative, nor before the first zero of J_α(θ√(κ² + 1)).
    """
    order, frequency = d - 2, (n | 1) + d + 1
    if order > _MAX_BESSEL_ORDER:
        return (order**2 - 0.25) / frequency**2
    angle = jn_zeros(order, 1)[0] / math.hypot(frequency, 1)
    return max(math.sin(angle) ** 2, (order**2 - 0.25) / frequency**2)
