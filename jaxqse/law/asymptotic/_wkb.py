"""ψ at the nodes for concrete coefficients, in O(L) time where it solves a differential equation.

With a = d − 2 and b = N − L, y = √(sin 2θ) (s − pole)^power ψ solves y'' + Q y = 0 for three kinds
of probe, where Q is k² − (a² − ¼)/sin²θ − (b² − ¼)/cos²θ or close to it. The analytic and optimal
series collapse to one Jacobi polynomial, by Christoffel and Darboux. A planned probe's is an
eigenfunction of the operator in `_best_success`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxqse.law.table._angle_grid import NODES, check_general, panels, turning_points
from jaxqse.probe._coefficients import analytic_coefficients, lowest_mode
from jaxqse.probe._confident_coefficients import confident_coefficients, fitted_radius
from jaxqse.probe._series import wavefunction
from jaxqse.probe._split import Split

WKB_FROM = 8192  # below this L, summing the series everywhere is as fast
_EDGE_PANELS = 8  # this far from a turning point, the WKB phase is good to 1e-9
_PLANNED_ACCURACY = 1e-11  # a planned f is an iteration's result, and repeats only this closely


class _Equation(NamedTuple):
    """The constants of Q, and the exact coefficients whose ψ solves it."""

    f: np.ndarray
    k: int
    a: int
    pole: float
    eigenvalue: float | None = None  # a planned probe's, for which the power is ½ and not 1


def concrete_values(split: Split, f: np.ndarray) -> np.ndarray:
    """ψ at the nodes, in float64: O(L) for an analytic, optimal or planned f, else O(L²)."""
    theta = panels(split).angles()
    equation = _equation_of(split, f) if split.L >= WKB_FROM else None
    if equation is not None and (values := _solve(split, equation, theta)) is not None:
        return values
    check_general(split.L)
    f = f.astype(np.float64)
    return wavefunction(split, f / np.linalg.norm(f), np.sin(theta) ** 2)


def _equation_of(split: Split, f: np.ndarray) -> _Equation | None:
    """Recognise a probe by its coefficients, which may have come from a file."""
    d, L, N = split
    k, rounding = L + N + d + 1, 4 * np.finfo(f.dtype).eps
    if np.linalg.norm(f - (analytic := analytic_coefficients(split))) <= rounding:
        return _Equation(analytic, k, d, 0.0)
    pole, optimal = lowest_mode(split)
    if np.linalg.norm(f - optimal) <= rounding:
        return _Equation(optimal, k, d - 2, pole)
    square, _ = fitted_radius(split, f.astype(np.float64) / np.linalg.norm(f.astype(np.float64)))
    if 0 < square < 1:
        planned = confident_coefficients(split, math.sqrt(square))
        if np.linalg.norm(f - planned) <= max(rounding, _PLANNED_ACCURACY):
            return _Equation(planned, k - 1, d - 2, *fitted_radius(split, planned))
    return None


def _solve(split: Split, equation: _Equation, theta: np.ndarray) -> np.ndarray | None:
    """Sum the series near the turning points and the pole, and use WKB between them, if there is
    room: y is a combination of cos φ/√φ' and sin φ/√φ', which we fit on the first panel.
    """
    grid, pole = panels(split), equation.pole
    low, high = turning_points(equation.k, equation.a, split.N - split.L)
    low = max(low, math.asin(math.sqrt(pole)))
    first = math.ceil((low - grid.start) / grid.width) + _EDGE_PANELS
    last = math.floor((high - grid.start) / grid.width) - _EDGE_PANELS
    if first >= last:
        return None
    values = np.empty_like(theta)
    edges = np.r_[: first + 1, last : grid.number]
    values[edges] = wavefunction(split, equation.f, np.sin(theta[edges]) ** 2)

    middle = theta[first:last]
    rate = _phase_rate(split, equation, middle)
    antiderivative = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(NODES, 127)), lbnd=-1)
    within = rate @ chebyshev.chebval(np.append(NODES, 1.0), antiderivative) * (grid.width / 2)
    before = np.append(0.0, (within[:-1, -1] % (2 * np.pi)).cumsum())
    phase = before[:, None] + within[:, :-1]
    power = 1 if equation.eigenvalue is None else 0.5
    envelope = 1 / (np.sqrt(rate * np.sin(2 * middle)) * (np.sin(middle) ** 2 - pole) ** power)
    basis = envelope[0, :, None] * np.column_stack([np.cos(phase[0]), np.sin(phase[0])])
    x, y = np.linalg.lstsq(basis, values[first], rcond=None)[0]
    values[first:last] = envelope * np.hypot(x, y) * np.cos(phase - np.arctan2(y, x))
    return values


def _phase_rate(split: Split, equation: _Equation, theta: np.ndarray) -> np.ndarray:
    """φ', to second order in WKB."""
    _, k, a, pole, eigenvalue = equation
    b, tan = split.N - split.L, np.tan(theta)
    A, B = (a * a - 0.25) / tan**2, (b * b - 0.25) * tan**2
    Q = (k - b) * (k + b) - a * a + 0.5 - A - B
    if eigenvalue is not None:
        # What the factor √(s − pole) adds. It is too small to matter in the derivatives below.
        s = np.sin(theta) ** 2
        drift = 2 * a + 2 - (2 * (a + b) + 4) * s - s * (1 - s) / (s - pole)
        Q += (4 * (pole * split.L - eigenvalue) - drift) / (s - pole) - (2 * (a + b) + 3)
    slope = 2 * (tan + 1 / tan) * (A - B)
    curvature = -2 * (A * (4 + 3 / tan**2 + tan**2) + B * (4 + 3 * tan**2 + 1 / tan**2))
    return np.sqrt(Q + 5 / 16 * (slope / Q) ** 2 - curvature / (4 * Q))
