"""The coefficients that make a trace distance of at most ε likeliest on a split (float64)."""

import numpy as np
import scipy  # its parts load on first use

from jaxqse.probe._coefficients import infidelity_factors
from jaxqse.probe._split import Split


def confident_coefficients(split: Split, epsilon: float, taper: float = 0.0) -> np.ndarray:
    """The unit f ≥ 0 that maximises Pr[s ≤ ε²].

    That probability is a quadratic form in f whose top eigenvalues all crowd against 1. As in
    Slepian's problem, a tridiagonal matrix with well-spaced eigenvalues commutes with it:
    ½ (H (K − ε²) + (K − ε²) H) with H = diag(i(S−1−i) + S/2). Up to a constant, that is

        T = Bᵀ diag(i(S−i)) B − ε² diag(i(S−1−i)),      (B f)_i = u_i f_i − v_i f_(i−1),

    and f is its lowest eigenvector. That f ends in a jump, so its rare misses are far ones and its
    mean infidelity is poor. Adding `taper` · K to T smooths the jump, at some cost in confidence.
    """
    d, L, N = split
    if L == 0:
        return np.ones(1)
    i = np.arange(L + 1, dtype=np.float64)
    S = L + N + d
    u, v = np.sqrt(i * (S - i) + taper) * infidelity_factors(split)
    potential = np.append(u[0] ** 2, -(epsilon**2) * (i * (S - 1 - i))[1:])
    u, v = u[1:], v[1:]
    diagonal, off = potential + np.append(0.0, u * u) + np.append(v * v, 0.0), -u * v
    value, vector = scipy.linalg.eigh_tridiagonal(diagonal, off, select="i", select_range=(0, 0))
    f = np.abs(vector[:, 0])

    # T's entries reach L² and its gap is of order 1, so rounding them moves f by 1e-16 L².
    # Residuals taken through B are free of that error; the rounded T serves only to correct f.
    margin = 16 * np.finfo(float).eps * (np.abs(diagonal).max() + np.abs(potential).max())
    pivots, multipliers, _ = scipy.linalg.lapack.dpttrf(diagonal - (value[0] - margin - 1e-4), off)
    last = np.inf
    for _ in range(60):
        Bf = u * f[1:] - v * f[:-1]
        residual = potential * f + np.append(0.0, u * Bf) - np.append(v * Bf, 0.0)
        residual -= (residual * f).sum() * f
        step = scipy.linalg.lapack.dpttrs(pivots, multipliers, residual)[0]
        step -= (step * f).sum() * f
        f -= step
        f /= np.sqrt(np.square(f).sum())
        size = np.sqrt(np.square(step).sum())
        if size < 1e-12 or size > 0.9 * last:
            break
        last = size
    return np.abs(f)


def fitted_radius(split: Split, f: np.ndarray) -> tuple[float, float]:
    """The ε² and the eigenvalue μ of T f = μ f, if the unit f is `confident_coefficients` at all.

    Both follow from that equation's products with f and with H f, for H = diag(i(S−1−i)).
    """
    d, L, N = split
    i = np.arange(L + 1, dtype=np.float64)
    S = L + N + d
    u, v = np.sqrt(i * (S - i)) * infidelity_factors(split)
    Hf = i * (S - 1 - i) * f
    across = Hf - (Hf @ f) * f
    Bf, Bx = (u[1:] * x[1:] - v[1:] * x[:-1] for x in (f, across))
    square = float(Bx @ Bf / (across @ across or np.inf))
    return square, float(Bf @ Bf - square * (Hf @ f))
