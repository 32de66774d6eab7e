"""Finitely many states whose weighted mean of a polynomial is its mean over all states.

A state is Σ_a √p_a e^(i g_a φ) |a>. The moduli √p form a *ring*, from a product of Gauss–Jacobi
rules, and φ runs over equally spaced angles. The degree counts the factors ψ, and as many ψ*.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.special import roots_sh_jacobi

from jaxqse.network._bond_basis import occupations


def rings(d: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The moduli (rings, d), and their weights.

    Each level in turn takes a share u of the probability that is left, with density
    ∝ (1−u)^(later levels − 1).
    """
    rules = [roots_sh_jacobi(degree // 2 + 1, later, 1) for later in range(d - 1, 0, -1)]
    shares = np.array(list(product(*(points for points, _ in rules))))
    weights = np.prod(list(product(*(weights for _, weights in rules))), axis=1)
    ones = np.ones((len(shares), 1))
    left = np.cumprod(np.hstack([ones, 1 - shares]), axis=1)
    return np.sqrt(left * np.hstack([shares, ones])), weights / weights.sum()


def rings_with_poles(degree: int, poles: int) -> tuple[np.ndarray, np.ndarray]:
    """`rings` at d = 2, of which the first is a pole, and the last too if `poles` is 2.

    These are Radau's rule and Lobatto's.
    """
    inner = roots_sh_jacobi((degree - poles) // 2 + 1, 1 + poles, 2)[0]
    shares = np.concatenate([[0], inner, np.ones(poles - 1)])
    moments = 1 / np.arange(1, len(shares) + 1)
    weights = np.linalg.solve(np.vander(shares, increasing=True).T, moments)
    return np.sqrt(np.column_stack([shares, 1 - shares])), weights


@cache
def charges(d: int, degree: int) -> tuple[tuple[int, ...], int]:
    """Integers g_a, and the fewest bits, for which a sum of `degree` of them tells its terms.

    Sums are modulo 2^bits. The mean over 2^bits angles φ then removes every monomial that
    independent phases would remove. Each g_a is a modulo d, so that a qudit is the low end of its
    own charge, and g_0 is 0.
    """
    terms = occupations(d, degree)
    bits = max(len(terms) - 1, d - 1).bit_length()
    while True:
        firsts, *others = (range(a, 2**bits, d) for a in range(1, d))
        for first in firsts:
            candidates = np.array(list(product([first], *others)))
            sums = np.sort(candidates @ terms.T % 2**bits, axis=1)
            if (distinct := np.diff(sums, axis=1).all(axis=1)).any():
                return (0, *candidates[distinct.argmax()].tolist()), bits
        bits += 1
