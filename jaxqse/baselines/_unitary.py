"""Estimating all of U, and keeping one column.

A probe is a unit vector q over the Young diagrams λ of n boxes and at most d rows. Its
entanglement fidelity is F_e = ‖Aq‖²/d², where A[ν, λ] = 1 if ν is λ plus a box.
"""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh

from jaxqse._core._cache import cached
from jaxqse.baselines._method import Method, Prediction
from jaxqse.irreps._diagrams import diagrams, most_boxes

MAX_DIAGRAMS = 30_000
OPTIMAL, WINDOWS, DETERMINANT = "optimal", "sine windows", "sine determinant"
_MAX_PAIRED_MODES = 1024  # past this d, the term that sums over pairs is under 1e-5 of the loss


def column_infidelity(d: int, n: int) -> tuple[float, int, str]:
    """The mean infidelity (1 − F_e)·d/(d+1) of one column, the queries used, and the probe's kind.

    Where A is too large, the probe is the best of three whose fidelity is known: the optimum for
    as many queries as are within reach, sine windows, and a sine determinant.
    """
    used = n if d == 2 else min(n, max(d - 1, largest_exact(d)))
    loss, kind = optimal_loss(d, used), OPTIMAL
    if used < n:
        candidates = [(loss, used, kind), (determinant_loss(d, n), n - n % d, DETERMINANT)]
        if window_width(d, n) > 0:
            candidates.append((window_loss(d, n), n, WINDOWS))
        loss, used, kind = min(candidates)
    return loss * d / (d + 1), used, kind


def optimal_loss(d: int, n: int) -> float:
    """The least 1 − F_e: sin²(π/(n+3)) at d = 2, 1 − (n+1)/d² for n < d, else 1 − ‖A‖²/d²."""
    if d == 2:
        return math.sin(math.pi / (n + 3)) ** 2
    if n < d:
        return 1 - (n + 1) / d**2
    return spectral_loss(d, n)


@cached
def spectral_loss(d: int, n: int) -> float:
    """1 − ‖A‖²/d², from the top eigenvalue of AᵀA."""
    A = branching_matrix(np.array(list(diagrams(n, d))))
    gram = A.T @ A
    if gram.shape[0] <= 100:
        top = np.linalg.eigvalsh(gram.toarray())[-1]
    else:  # an eigenvalue's error is about the square of the residual that `tol` bounds
        top = eigsh(gram, 1, which="LA", v0=np.ones(gram.shape[0]), tol=1e-10)[0][0]
    return float(1 - top / d**2)


def branching_matrix(shapes: np.ndarray) -> csr_array:
    """The matrix A with these diagrams as its columns."""
    d = shapes.shape[1]
    column, row = np.nonzero(np.diff(shapes, prepend=shapes[:, :1] + 1) < 0)
    grown = shapes[column].astype(np.int32)
    grown[np.arange(len(row)), row] += 1
    index = np.unique(grown.view(f"V{4 * d}").ravel(), return_inverse=True)[1]
    return csr_array((np.ones(len(index)), (index, column)))


@cached
def largest_exact(d: int) -> int:
    """The largest n with at most `MAX_DIAGRAMS` diagrams, for d ≥ 3."""
    size = math.isqrt(12 * MAX_DIAGRAMS) + 1  # there are about (n+3)²/12 of three rows
    return most_boxes(range(1, min(d, size) + 1), MAX_DIAGRAMS, size)


def window_width(d: int, n: int) -> int:
    """The most lengths W that each of d−1 rows can take with all d rows always distinct.

    The last row takes up the slack, so the tightest box has n = (d−1)(W(3d−2)/2 − (d−1)).
    """
    return 2 * (n + (d - 1) ** 2) // ((d - 1) * (3 * d - 2))


def window_loss(d: int, n: int) -> float:
    """1 − F_e for a product of sine windows, after Yang, Renner and Chiribella (arXiv:2007.10363).

    A window overlaps its own shift by c = cos(π/(W+1)), so ‖Aq‖² = d + 2(d−1)c + (d−1)(d−2)c².
    """
    angle = math.pi / (window_width(d, n) + 1)
    return (d - 1) * (4 * math.sin(angle / 2) ** 2 + (d - 2) * math.sin(angle) ** 2) / d**2


def determinant_loss(d: int, n: int) -> float:
    """1 − F_e for q_λ = det[sin(k_a x_j)], on all diagrams with rows of at most n // d boxes.

    The x_j = λ_j + d + 1 − j are d fermions on K = d + n // d sites, in the lowest modes
    k_a = πa/(K+1). A moves one fermion by a site, so diagrams of different sizes do not interfere:
    the probe is a random choice among probes of at most n queries. By Wick's theorem
    ‖Aq‖² = (tr S)² + d − Σ S_ab², for the shift S among those modes. S_aa = cos k_a, and for odd
    a − b, |S_ab| = 2 sin k_a sin k_b / ((K+1) |cos k_a − cos k_b|).
    """
    step = math.pi / (d + n // d + 1)
    # d − tr S, from Dirichlet's kernel, in a form that keeps its digits when it is tiny.
    odd = 2 * d + 1
    lag = (_sine_lag(odd * step / 2) - odd * _sine_lag(step / 2)) / (2 * math.sin(step / 2))
    scatter = 0.0  # d − Σ S_ab², which is never negative
    if d <= _MAX_PAIRED_MODES:
        k = step * np.arange(1, d + 1)
        a, b = k[::2, None], k[1::2]
        hops = step / math.pi * np.sin(a) * np.sin(b) / (np.sin((a + b) / 2) * np.sin((a - b) / 2))
        scatter = float(np.square(np.sin(k)).sum() - 2 * np.square(hops).sum())
    return (lag * (2 * d - lag) - scatter) / d**2


def _sine_lag(x: float) -> float:
    """x − sin x for |x| ≤ π, without cancellation."""
    return sum((-1) ** (k + 1) * x ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(1, 16))


def _predict(d: int, n: int) -> Prediction:
    mean, queries, variant = column_infidelity(d, n)
    return Prediction(mean, queries, variant=variant)


METHODS = {"unitary": Method("all of U, one column kept", "forward", state=_predict, sampled=False)}
