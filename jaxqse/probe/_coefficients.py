"""The mean-infidelity form K of a split, and the coefficients that do well on it (float64)."""

from typing import Any

import numpy as np
import scipy  # its parts load on first use

from jaxqse._core import _anp as anp
from jaxqse._core._cache import cached
from jaxqse._core._search import argmin_unimodal
from jaxqse.probe._first_zero import first_zero
from jaxqse.probe._split import Split, asymptotic_best_split, check_split, split_of


def infidelity_factors(split: Split) -> tuple[np.ndarray, np.ndarray]:
    """The u_i and v_i, 0 ≤ i ≤ L, of E[s] = Σ (u_i f_i − v_i f_(i−1))² = fᵀ K f.

    With S = L + N + d,

        u_i² = (N+d−1−i)(L+d−1−i) / ((S−2i)(S−2i−1))
        v_i² = (N+1−i)(L+1−i) / ((S−2i)(S−2i+1))
    """
    d, L, N = split
    i = np.arange(L + 1, dtype=np.float64)
    m = L + N + d - 2 * i
    u = np.sqrt((N + d - 1 - i) * (L + d - 1 - i) / (m * (m - 1)))
    v = np.sqrt((N + 1 - i) * (L + 1 - i) / (m * (m + 1)))
    return u, v


def infidelity_weights(split: Split) -> np.ndarray:
    """The rows u − v and v. The two agree to about 1/L, so we subtract before any rounding."""
    u, v = infidelity_factors(split)
    return np.stack([u - v, v])


def infidelity_form(gap: Any, v: Any, f: Any) -> Any:
    """fᵀ K f / fᵀ f along the last axis, from the two rows of `infidelity_weights`."""
    steps = anp.diff(f, prepend=anp.zeros_like(f[..., :1]))
    return ((gap * f + v * steps) ** 2).sum(-1) / (f**2).sum(-1)


def infidelity_matrix(split: Split) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal and the off-diagonal of the tridiagonal K."""
    u, v = infidelity_factors(split)
    return u**2 + np.append(v[1:] ** 2, 0.0), -u[1:] * v[1:]


def analytic_coefficients(split: Split) -> np.ndarray:
    """The paper's unit f_i ∝ (i+1)(S−i) √((S−2i−1) Π_(j=1)^(d−2) (N+j−i)(L+j−i))."""
    d, L, N = split
    i = np.arange(L + 1, dtype=np.float64)
    S = L + N + d
    # The product overflows, and differences of log-gammas lose digits. Its ratios do neither.
    steps = np.log1p((d - 2) / (N - i[:-1])) + np.log1p((d - 2) / (L - i[:-1]))
    f = (i + 1) * (S - i) * np.sqrt(S - 2 * i - 1) * np.exp(-np.append(0.0, steps.cumsum()) / 2)
    return f / np.linalg.norm(f)


def closed_form_infidelity(split: Split) -> float:
    """The mean infidelity (d−1) / (L + N + d + 2NL/(d+1)) of `analytic_coefficients`.

    At L = 0 it is (d−1) / (N + d), that of N plain copies.
    """
    d, L, N = split
    return (d * d - 1) / ((d + 1) * (L + N + d) + 2 * N * L)


def least_infidelity(split: Split) -> float:
    """The least mean infidelity on a split: the first zero in s of P_(L+1)^(d−2,N−L)(1 − 2s)."""
    d, L, N = split
    return first_zero(L + 1, d - 2, N - L)


@cached
def lowest_mode(split: Split) -> tuple[float, np.ndarray]:
    """The least mean infidelity on a split and its unit f: K's lowest eigenpair."""
    u, v = infidelity_factors(split)
    diagonal, off = infidelity_matrix(split)
    f = np.abs(scipy.linalg.eigh_tridiagonal(diagonal, off, select="i", select_range=(0, 0))[1])
    # Forming K = BᵀB costs ε‖K‖ in each eigenvalue, which can be all of the lowest. Solves with
    # the bidiagonal B add positive terms only, so inverse iteration restores relative accuracy.
    B = np.asfortranarray([u, np.append(-v[1:], 0.0)])
    for _ in range(6):
        Bf = scipy.linalg.lapack.dtbtrs(B, f, uplo="L", trans="T")[0]
        f = scipy.linalg.lapack.dtbtrs(B, Bf, uplo="L")[0]
        norm = np.sqrt(np.square(f).sum())
        f /= norm
    f.flags.writeable = False
    return float(np.square(Bf / norm).sum()), f[:, 0]


def best_split(d: int, n: int) -> Split:
    """The split of n queries whose lowest mode is the lowest."""
    guess = check_split(*asymptotic_best_split(d, n)).L
    L = argmin_unimodal(lambda L: least_infidelity(split_of(d, n, L)), 0, n // d, guess)
    return split_of(d, n, L)
