"""Depolarizing noise in closed form, for any d and thousands of queries (NumPy float64).

The channel acts on the measured fidelity's operator F = ∫ |V_dd|² |η_V><η_V| dV rather than on the
state. It commutes with every unitary, so F stays in a family with O(L) parameters.

Write the blocks and the single qudits as bosons x_a and y_a. With K = Σ x_a y_a, the operator K†K
is ω_i = i(S−1−i) on γ_i, whose projector is P_i. With A = x_d† x_d and B = y_d† y_d the family is

    Σ_i P_i (σ_i + α_i A + β_i B) P_i + Σ_i κ_i (P_(i+1) B P_i + P_i B P_(i+1)),

stored as the four rows σ, α, β, κ. The maps below add or trace out one y; exchanging α with β
makes them do the same to one x.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqse._core._cache import cached
from jaxqse.network._exchanges import exchange_slopes, exchanges, most_exchanged
from jaxqse.probe._coefficients import infidelity_matrix
from jaxqse.probe._split import Split

_SWAP = [0, 2, 1, 3]


class _Blocks(NamedTuple):
    """P_row · P_column of 1, A, B, D = x_d† y_d† K and D†, in the family's terms; and both ω."""

    one: np.ndarray
    A: np.ndarray
    B: np.ndarray
    D: np.ndarray
    D_dagger: np.ndarray
    row: np.ndarray
    column: np.ndarray


@cached
def depolarized(split: Split, p: float, negligible: float) -> np.ndarray:
    """The effect of ρ ↦ (1−p) ρ + p I/d after every query, as 2L + 2 numbers.

    The first is the conclusive probability. The next L + 1 are u and the last L are v, such that
    noise adds Σ u_i f_i² − Σ v_i (f_(i+1) − f_i)² to the mean infidelity of a unit f.
    """
    blocks, qudits, conclusive = exchanges(split, p, negligible)
    change = _clean(split) - _noisy(split, blocks, qudits)
    return np.append(conclusive, _in_coefficients(split, change))


def depolarized_slope(split: Split, p: float) -> np.ndarray:
    """The derivative of `depolarized` in p."""
    (blocks, qudits, _), slopes = exchanges(split, p), exchange_slopes(split, p)
    change = -_noisy(split, slopes.blocks, qudits) - _noisy(split, blocks, slopes.qudits)
    return np.append(slopes.conclusive, _in_coefficients(split, change))


def depolarized_cost(split: Split, p: float) -> tuple[int, int]:
    """Operations and peak bytes. A step's fixed overhead counts as 2000 more irreps."""
    d, L, N = split
    lost = sum(most_exchanged(split, p))
    return 1500 * lost * (L + 2000), 32 * (lost + 40) * (L + 10) + 64 * (N + (d if L else 0))


def _steps(split: Split) -> np.ndarray:
    """√((i+1)(S−1−i)), which sets the scale of κ_i."""
    i = np.arange(split.L + 1.0)
    return np.sqrt((i + 1) * (sum(split) - 1 - i))


def _clean(split: Split) -> np.ndarray:
    """F's four rows."""
    constant = np.full((3, split.L + 1), 1 / sum(split))
    return np.stack([*constant, np.append(1 / _steps(split)[:-1], 0)])


def _noisy(split: Split, blocks: np.ndarray, qudits: np.ndarray) -> np.ndarray:
    """F's four rows after exchanges with these weights."""
    d, L, N = split
    half = _depolarize(_clean(split), d, L, N, qudits)
    return _depolarize(half[_SWAP], d, N, L, blocks)[_SWAP]


def _in_coefficients(split: Split, rows: np.ndarray) -> np.ndarray:
    """The u and v of `depolarized`, for an operator of the family."""
    d, L, N = split
    sigma, alpha, beta, kappa = rows
    # Between the |Γ_i>, F is 1 − K and B − A is N − L, which gives A and B themselves.
    clean_diagonal, clean_off = infidelity_matrix(split)
    total = (L + N + d) * (1 - clean_diagonal) - 1
    diagonal = sigma + (alpha + beta) * total / 2 + (beta - alpha) * (N - L) / 2
    off = -(kappa * _steps(split))[:-1] * clean_off
    # The diagonal and the off-diagonal nearly cancel, so add them while they are in float64.
    return np.append(diagonal + np.append(off, 0) + np.append(0, off), off)


def _depolarize(X: np.ndarray, d: int, L: int, N: int, weights: np.ndarray) -> np.ndarray:
    """Σ_r weights[r] · (X with r of the N sites traced out and put back), by Horner's rule."""
    traced = [X]
    for r in range(1, len(weights)):
        traced.append(_change_size(traced[-1], d, L, N - r, -1, _trace_terms))
    total = weights[-1] * traced.pop()
    for r in reversed(range(len(traced))):
        total = weights[r] * traced.pop() + _change_size(total, d, L, N - r, 1, _extension_terms)
    return total


def _change_size(
    X: np.ndarray, d: int, L: int, N: int, change: int, terms: Callable[..., list]
) -> np.ndarray:
    """Σ y_a† X y_a (change = 1) or Σ y_a X y_a† (−1) on the split (L, N), scaled to keep 1 fixed.

    From γ_i the boson reaches two neighbouring irreps, j = i and j = i − change. Its part in one
    is c y_a + c' x_a† K (or c y_a† + c' x_a K†), because K†K tells the two apart.
    """
    S, i = L + N + d, np.arange(min(L, N) + 1)
    X = np.pad(X, [(0, 0), (1, 3)])

    def part(i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        other = 2 * i - change - j
        gap = _omega(j, S - change) - _omega(other, S - change)
        return (_omega(i, S) - _omega(other, S - change) - (change < 0)) / gap, -change / gap

    def image(shift: int, blocks: _Blocks) -> np.ndarray:
        total, sandwiches = np.zeros(1), terms(blocks, d, L, N)
        left = [part(i + shift, i + shift - change * up) for up in (0, 1)]
        right = [part(i, i - change * across) for across in (0, 1)]
        for up, across in [(0, 0), (0, 1), (1, 0), (1, 1)]:
            row, column = i + shift - change * up, i - change * across
            distance = abs(shift - change * (up - across))
            lower = X[:, np.minimum(row, column) + 1]
            sources = [(0, 0), (1, 1), (2, 2)] if distance == 0 else [(3, 2)] * (distance == 1)
            products = [a * b for a in left[up] for b in right[across]]
            for parameter, operator in sources:
                pieces = zip(products, sandwiches[operator], strict=True)
                total = total + lower[parameter] * sum(c * piece for c, piece in pieces)
        return total

    # (A + B + 1)/2, x_d† y_d† and its adjoint form a vector under the su(1,1) of K and K†. The
    # Wigner–Eckart theorem then gives D's blocks as multiples of A's and B's.
    omega, (one, A, B) = _omega(i, S), np.eye(3)[:, :, None]
    D = omega * (one + A + B) / S
    diagonal = image(0, _Blocks(one, A, B, D, D, omega, omega))
    i, unit = i[:-1], np.ones(1)
    off = image(1, _Blocks(0 * unit, unit, unit, i, S - 2 - i, omega[1:], omega[:-1]))
    return np.vstack([diagonal, np.append(off, 0)]) / (N if change > 0 else N + d)


def _omega(i: np.ndarray, S: int) -> np.ndarray:
    return i * (S - 1.0 - i)


def _extension_terms(b: _Blocks, d: int, L: int, N: int) -> list:
    """Σ_a u_a† X v_a for X = 1, A, B, with u_a and v_a each y_a or x_a† K."""
    one, A, B = b.column * b.one, b.column * b.A - b.D, b.column * b.B - b.D  # each is K† X K
    return [
        (N * b.one, one, one, (L + d - 1) * one),
        (N * b.A, A + b.D, A + b.D_dagger, (L + d) * A + one),
        ((N - 1) * b.B, B, B, (L + d - 1) * B),
    ]


def _trace_terms(b: _Blocks, d: int, L: int, N: int) -> list:
    """Σ_a u_a† X v_a for X = 1, A, B, with u_a and v_a each y_a† or x_a K†."""
    row, column, rest = b.row + L + N + d, b.column + L + N + d, b.D + b.A + b.B + b.one
    one, A, B = row * b.one, row * b.A + rest, row * b.B + rest  # each is K X K†
    return [
        ((N + d) * b.one, one, one, (L + 1) * one),
        ((N + d) * b.A, column * b.A, row * b.A, L * A),
        ((N + d + 1) * b.B + b.one, B, B, (L + 1) * B),
    ]
