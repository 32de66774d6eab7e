"""How often the best probe of a split misses, at a cost that does not depend on its size.

In terms of s, the matrix T of `confident_coefficients` is a differential operator with a singular
point at s = ε². So on [0, ε²] the probe's series ψ is, up to its norm, the function that minimises

    ∫ w [ s(1−s)(ε²−s) ψ'² + L(N+d) s ψ² ] ds / ∫ w ψ² ds,      w = s^(d−2) (1−s)^(N−L),

a smooth bump that a small grid resolves whatever L is. Slepian's identity supplies the norm: the
success probability λ has d log λ / dε² = w ψ² at ε², over ∫ w ψ², and λ = 1 at ε = 1. Nothing is
subtracted, so a tiny 1 − λ keeps its digits. We work in θ, s = sin²θ, with φ = √w ψ.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use
from numpy.polynomial import legendre

from jaxqse._core._threads import one_blas_thread
from jaxqse.law._cells import gauss_rule
from jaxqse.law.table._angle_grid import panels, turning_points
from jaxqse.probe._split import Split

_NEGLIGIBLE = 1e-23


class _Edge(NamedTuple):
    """What the bump for one radius sin(angle) tells us."""

    rate: float  # d log λ / d angle
    start: float  # the bump is negligible below this, and so is that of any larger radius


def log_success(split: Split, epsilon: float) -> float:
    """log Pr[s ≤ ε²] for `confident_coefficients(split, epsilon)`.

    The failure probability −expm1(log_success) has a relative error below 1e-8 down to 1e-9.
    Below 1e-20 it is only known to be that small.
    """
    with one_blas_thread():
        return _log_success(split, math.asin(epsilon))


def _log_success(split: Split, angle: float) -> float:
    d, L, N = split
    start = panels(split).start
    if angle <= start:
        return -math.inf
    # Walk out from the first turning point, so that no grid is far wider than its bump.
    rung = turning_points(L + N + d + 1, d, N - L)[0]
    size = 28 if angle > rung else 64
    step, first, last = (rung - start) / 4, 0.0, math.inf
    while rung < math.pi / 2:
        edge = _edge(split, start, rung)
        if rung <= angle:
            start = edge.start
        else:
            first = first or edge.rate
        if edge.rate * step < _NEGLIGIBLE or not 1e-11 * first < edge.rate < last:
            break
        rung, step, last = rung + step, 1.25 * step, edge.rate
    if rung <= angle:
        return 0.0

    # The rate has a pole at θ = 0, which is harmless in log θ.
    nodes, weights = _rule(size, 0.0, math.log(min(rung, math.pi / 2) / angle))
    total = 0.0
    for theta, weight in zip(angle * np.exp(nodes), weights, strict=True):
        rate, start = _edge(split, start, theta)
        total += weight * theta * rate
    return -float(total)


def _edge(split: Split, start: float, angle: float) -> _Edge:
    """Minimise the form on Gauss–Legendre nodes between two angles."""
    d, L, N = split
    theta, weights = _rule(64 if d <= 256 else 84, start, angle)
    derivative, to_end = _legendre_maps(len(theta))
    mass = np.sqrt(weights * np.sin(2 * theta))
    drift = (d - 2) / np.tan(theta) - (N - L) * np.tan(theta)
    slope = derivative * (2 / (angle - start)) - np.diag(drift)
    kinetic = np.sqrt(np.sin(angle - theta) * np.sin(angle + theta)) / 2
    potential = np.sqrt(float(L * (N + d)) * np.sin(theta - start) * np.sin(theta + start))
    # The form is a sum of squares. Its factor has the square root of its condition number.
    bending = (kinetic * mass)[:, None] * slope / mass
    # At L = 0 the least value is 0. A constant in the potential lifts it, and moves no vector.
    factor = np.vstack([bending, np.diag(np.hypot(potential, 1e-10 * np.abs(bending).max()))])
    phi = _least_singular_vector(factor) / mass
    empty = int(np.argmax(np.abs(phi) > 1e-8 * np.abs(phi).max()))
    return _Edge((to_end @ phi) ** 2 * math.sin(2 * angle), theta[empty - 1] if empty else start)


def _least_singular_vector(factor: np.ndarray) -> np.ndarray:
    """With factor = QR it is the top eigenvector of R⁻¹R⁻ᵀ, which squaring costs no digits."""
    size = factor.shape[1]
    inverse = scipy.linalg.lapack.dtrtri(np.triu(scipy.linalg.lapack.dgeqrf(factor)[0][:size]))[0]
    return scipy.linalg.lapack.dsyevr(inverse @ inverse.T, range="I", il=size, iu=size)[1][:, 0]


def _rule(size: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = gauss_rule(size)
    return low + (high - low) * nodes, (high - low) * weights


@cache
def _legendre_maps(size: int) -> tuple[np.ndarray, np.ndarray]:
    """From a polynomial's values at the nodes to its derivative's, and to its value at 1."""
    nodes = 2 * gauss_rule(size)[0] - 1
    to_series = np.linalg.inv(legendre.legvander(nodes, size - 1))
    return legendre.legvander(nodes, size - 2) @ legendre.legder(to_series), to_series.sum(0)
