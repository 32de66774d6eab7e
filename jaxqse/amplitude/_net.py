"""Weighted points that stand for the direction ψ⊥ of an estimate's error.

An amplitude's estimate depends on ψ⊥ only through w, its component along the one direction that
turns the amplitude, and G, its weight on the rest of the projector. (|w|², G) is
Dirichlet(1, rank − 1, d − rank − 1). The points come from a Sobol' net in three variables.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core import _anp as anp

RARE = 4e-3  # smaller probabilities need the wider net
# Points, and the stretch of each variable. Rare errors come from far out in ψ⊥'s own tails.
_NET, _RARE_NET = (2**12, (1.0, 1.0, 1.0)), (2**14, (2.0, 1.0, 2.5))


class Directions(NamedTuple):
    """Re w, |w|², G and a weight, for each point of the net."""

    along: Any
    norm: Any
    rest: Any
    weights: Any


def directions(d: int, rank: Any, rare: bool = False) -> Directions:
    """The net for 0 < rank < d, in the dtype of `rank`, which is a real array."""
    logistic = np.stack(_logistic_net(*(_RARE_NET if rare else _NET)), axis=1)
    net = anp.asarray(logistic, rank.dtype, like=rank)
    half, first = _beta(d - 1.5, d - 1.5, *net[0])
    imaginary, second = _beta(0.5, d - 2.0, *net[1])
    good, third = _beta(rank - 1, d - rank - 1, *net[2])
    along, remainder = 2 * half - 1, 4 * half * (1 - half)
    weights = anp.exp(first + second + third)
    norm, rest = along**2 + remainder * imaginary, remainder * (1 - imaginary) * good
    return Directions(along, norm, rest, weights / weights.sum())


def _beta(p: Any, q: Any, z: Any, sparsity: Any) -> tuple[Any, Any]:
    """Beta(p, q) points and their log-weights, from logistic z, whose tails are the heavier."""
    p, q = (anp.asarray(x, z.dtype, like=z) for x in (p, q))
    point_mass = anp.minimum(p, q) <= 0
    small = anp.where(point_mass, 1, anp.minimum(p, q))
    total = small + anp.maximum(anp.maximum(p, q), small)
    shift = z * anp.sqrt((1 + 0.5 / small) * (1 / small + 1 / (total - small)))
    log_denominator = anp.log1p(small / total * anp.expm1(shift))
    value = anp.minimum(small / total * anp.exp(shift - log_denominator), 1)
    value = anp.where(point_mass, 0, value)
    log_weight = small * shift - total * log_denominator + sparsity
    return anp.where(p <= q, value, 1 - value), anp.where(point_mass, 0, log_weight)


@cache
def _logistic_net(points: int, stretch: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Stretched logistic points, (3, points), and minus the logarithm of their density."""
    u = sobol_points(points) + 0.5 / points
    return np.log(u / (1 - u)) * np.array(stretch)[:, None], -np.log(u * (1 - u))


def sobol_points(points: int) -> np.ndarray:
    """The first points of Sobol's sequence, (3, points), for a power of two.

    They are those of `scipy.stats.qmc.Sobol`, whose import takes longer than most estimates.
    """
    # Direction numbers: of van der Corput, and of the polynomials x + 1 and x² + x + 1.
    numbers = [(1, 1, 1), (1, 3, 3)]
    net = np.zeros((3, 1), np.int64)
    for bit in range(points.bit_length() - 1):
        step = np.array(numbers[bit])[:, None] * (points >> (bit + 1))
        net = np.hstack([net, net[:, ::-1] ^ step])  # the order of Gray's code
        (_, _, older), (_, second, third) = numbers[-2:]
        numbers.append((1, second ^ 2 * second, 2 * third ^ 4 * older ^ older))
    return net / points
