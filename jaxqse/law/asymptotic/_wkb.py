"""ψ at the nodes in O(L) time, for a probe whose kind makes it solve a differential equation.

With a = d − 2 and b = N − L, y = √(sin 2θ) (s − pole)^power ψ solves y'' + Q y = 0 for each kind
of probe, where Q is k² − (a² − ¼)/sin²θ − (b² − ¼)/cos²θ or close to it. The analytic and optimal
series collapse to one Jacobi polynomial, by Christoffel and Darboux. A planned probe's is an
eigenfunction of the operator in `_best_success`.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxqse.law.table._angle_grid import NODES, Samples, panels, turning_points
from jaxqse.probe._coefficients import lowest_mode
from jaxqse.probe._confident_coefficients import fitted_radius
from jaxqse.probe._kind import Kind
from jaxqse.probe._split import Split
from jaxqse.probe._wavefunction import wavefunction

_EDGE_PANELS = 8  # this far from a turning point, the WKB phase is good to 1e-9


class _Equation(NamedTuple):
    """The constants of Q, and the exact coefficients whose ψ solves it."""

    f: np.ndarray
    k: int
    a: int
    pole: float
    eigenvalue: float | None = None  # a planned probe's, for which the power is ½ and not 1


def _equation_of(split: Split, kind: Kind) -> _Equation:
    d, L, N = split
    f, k = kind.coefficients(split), L + N + d + 1
    if kind.name == "analytic":
        return _Equation(f, k, d, 0.0)
    if kind.name == "optimal":
        return _Equation(f, k, d - 2, lowest_mode(split)[0])
    return _Equation(f, k - 1, d - 2, *fitted_radius(split, f))


def wkb_samples(split: Split, kind: Kind) -> Samples | None:
    """Sum the series near the turning points and the pole, and use WKB between them, if there is
    room: y is a combination of cos φ/√φ' and sin φ/√φ', which we fit on the first panel.
    """
    grid, equation = panels(split), _equation_of(split, kind)
    theta, pole = grid.angles(), equation.pole
    if not 0 <= pole < 1:
        return None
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
    within = rate @ _to_integrals() * (grid.width / 2)
    before = np.append(0.0, (within[:-1, -1] % (2 * np.pi)).cumsum())
    phase = before[:, None] + within[:, :-1]
    power = 1 if equation.eigenvalue is None else 0.5
    envelope = 1 / (np.sqrt(rate * np.sin(2 * middle)) * (np.sin(middle) ** 2 - pole) ** power)
    basis = envelope[0, :, None] * np.column_stack([np.cos(phase[0]), np.sin(phase[0])])
    x, y = np.linalg.lstsq(basis, values[first], rcond=None)[0]
    values[first:last] = envelope * np.hypot(x, y) * np.cos(phase - np.arctan2(y, x))
    return Samples(grid, values)


@cache
def _to_integrals() -> np.ndarray:
    """From a panel's values at its nodes, to their integrals up to each node and to its end."""
    antiderivative = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(NODES, 127)), lbnd=-1)
    return chebyshev.chebval(np.append(NODES, 1.0), antiderivative)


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
