"""The basis |k> of the probe's span, and the weights of the probe and of η in it (float64).

|k> is the normalised equal sum of Dicke(o, L−k) ⊗ Dicke(o, N−k) over the occupations o of levels
1…d−1 with total k. The first factor lives on the L antisymmetric blocks, the second on N qudits.
"""

import math
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import eigh_tridiagonal

from jaxqse._core._cache import cached
from jaxqse.probe._split import Split


def bond_size(d: int, cap: int) -> int:
    """The number C(cap+d−1, d−1) of occupations with total at most `cap`."""
    return math.comb(cap + d - 1, cap)


def uncountable(d: int, cap: int) -> bool:
    """Whether there are so many occupations, over 1e59, that even counting them could be slow."""
    return min(d, cap) > 100


def log_measurement_norm(split: Split) -> float:
    """log ‖η‖, where ‖η‖² = Σ dim γ_i is the dimension of Sym^L ⊗ Sym^N."""
    d, L, N = split
    return math.log(bond_size(d, L) * bond_size(d, N)) / 2


@cached
def occupations(d: int, cap: int) -> np.ndarray:
    """Every occupation with total at most `cap`, (χ, d−1). A lower cap gives a prefix."""
    rows = [
        np.bincount(np.array(levels, int), minlength=d - 1)
        for total in range(cap + 1)
        for levels in combinations_with_replacement(range(d - 1), total)
    ]
    return np.array(rows)


@cached
def coupling(split: Split) -> np.ndarray:
    """The orthogonal c of |Γ_i>|⊥_i> = Σ_k c_ik |k>, with every c_i0 > 0.

    Row i is the eigenvector, for the eigenvalue i(S−1−i), of the tridiagonal matrix with diagonal
    k(k+d−2) + (N−k)(L−k) and off-diagonal √((k+1)(k+d−1)(N−k)(L−k)).
    """
    d, L, N = split
    k = np.arange(L + 1.0)
    diagonal = k * (k + d - 2) + (N - k) * (L - k)
    squares = (k + 1) * (k + d - 1) * (N - k) * (L - k)
    c = eigh_tridiagonal(diagonal, np.sqrt(squares[:-1]))[1].T
    # c_i0 can be far below rounding, so the sign is fixed at each row's largest entry. The pivots
    # of λ − T are positive multiples of c_(k+1) / c_k, and carry the sign from 0 to that entry.
    eigenvalues = k * (L + N + d - 1 - k)
    largest = np.abs(c).argmax(axis=1)
    signs = np.sign(c[np.arange(L + 1), largest])
    carried = np.zeros(L + 1)
    for j in range(largest.max()):
        pivots = eigenvalues - diagonal[j] - carried
        pivots[pivots == 0] = 1e-100  # either sign will do: the next pivot makes up for it
        signs[(pivots < 0) & (j < largest)] *= -1
        carried = squares[j] / pivots
    return signs[:, None] * c


def spread(d: int, L: int) -> tuple[np.ndarray, np.ndarray]:
    """Each occupation's total k, and its amplitude in |k>."""
    totals = occupations(d, L).sum(axis=1)
    return totals, np.bincount(totals)[totals] ** -0.5


@cached
def schmidt_map(split: Split) -> np.ndarray:
    """The (L+1, χ) matrix that takes coefficients f to weights on the bond after the last block."""
    totals, amplitudes = spread(split.d, split.L)
    return coupling(split)[:, totals] * amplitudes


def measurement_coefficients(split: Split) -> np.ndarray:
    """The coefficients √(dim γ_i) / ‖η‖ of the unit vector along η.

    By Pieri's rule Sym^(L−i) ⊗ Sym^(N−i) is γ_i plus the same product for i + 1.
    """
    d, L, N = split
    sizes = [bond_size(d, L - i) * bond_size(d, N - i) for i in range(L + 1)] + [0]
    return np.sqrt([(sizes[i] - sizes[i + 1]) / sizes[0] for i in range(L + 1)])


def measurement_weights(split: Split) -> np.ndarray:
    """The weights of η / ‖η‖ on the bond after the last block, (χ,)."""
    return measurement_coefficients(split) @ schmidt_map(split)
