"""The wavefunction ψ = ±√p(s) sampled in θ, s = sin²θ, finely enough to interpolate exactly.

In θ every term of ψ solves a Schrödinger equation, y'' + (k² − a²/sin²θ − b²/cos²θ) y ≈ 0, with
a = d−2, b = N−L and k ≤ 2L + a + b + 1. That bounds both where ψ lives and how fast it turns.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxqse.probe._coefficients import analytic_coefficients, lowest_mode
from jaxqse.probe._series import log_radix, log_weight, series, wavefunction
from jaxqse.probe._split import Split

NODES = chebyshev.chebpts1(128)
_PHASE = 168  # radians of a cosine that 128 nodes interpolate to 1e-14
_EDGE_PANELS = 8  # this far from a turning point, the WKB phase is good to 1e-9
_WKB_FROM = 8192
MAX_GENERAL_L = 500_000


class Panels(NamedTuple):
    """`number` intervals of θ, each `width` wide, from `start`. Outside them ψ² < 1e-30."""

    start: float
    width: float
    number: int

    def angles(self) -> np.ndarray:
        """The nodes, (number, 128)."""
        return self.start + self.width * (np.arange(self.number)[:, None] + (NODES + 1) / 2)


def panels(split: Split) -> Panels:
    """Cover the classically allowed range of θ, and the Airy tails past both its ends."""
    d, L, N = split
    a, b = (max(x - _margin(min(x, L)), 0.0) for x in (d - 2, N - L))
    k = L + N + d - 1 + 2 * _margin(L)
    start, stop = turning_points(k, a, b)
    number = math.ceil((stop - start) * math.sqrt((k - a - b) * (k + a + b)) / _PHASE)
    return Panels(start, (stop - start) / number, number)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def traced_values(split: Split, f: Any) -> Any:
    """ψ at the nodes, in f's dtype and differentiable in f. It costs O(L²)."""
    _check_general(split.L)
    s = np.sin(panels(split).angles()) ** 2
    mantissa, count = series(split, f, jnp.asarray(s, f.dtype))
    # The weight and the series have huge logarithms that cancel. Cancel their whole parts exactly.
    unit = log_radix(f.dtype)
    whole, rest = np.divmod(log_weight(split, s) / 2, unit)
    return mantissa * jnp.exp((count + whole.astype(f.dtype)) * unit + rest.astype(f.dtype))


@traced_values.defjvp
def _traced_values_jvp(split: Split, primals: Any, tangents: Any) -> tuple[Any, Any]:
    # The series rescales by its value alone, so a tangent overflows where f's first entries vanish.
    # The map is linear, so we differentiate it at the polynomial that grows fastest instead.
    values = partial(traced_values.fun, split)
    fastest = jnp.zeros_like(primals[0]).at[0].set(1)
    return traced_values(split, *primals), jax.jvp(values, (fastest,), tangents)[1]


def concrete_values(split: Split, f: np.ndarray) -> np.ndarray:
    """ψ at the nodes, in float64. It costs O(L) for the analytic and optimal f, else O(L²)."""
    d, L, _ = split
    grid = panels(split)
    if L >= _WKB_FROM:
        if _same(f, analytic := analytic_coefficients(split)):
            return _one_polynomial(split, analytic, grid, degree=L, a=d, pole=0.0)
        pole, optimal = lowest_mode(split)
        if _same(f, optimal):
            return _one_polynomial(split, optimal, grid, degree=L + 1, a=d - 2, pole=pole)
    _check_general(L)
    f = f.astype(np.float64)
    return wavefunction(split, f / np.linalg.norm(f), np.sin(grid.angles()) ** 2)


def _margin(order: int) -> float:
    """The change of order that moves a turning point to where ψ² has fallen by about e⁻⁹⁰."""
    return 50 + 18 * order ** (1 / 3)


def turning_points(k: float, a: float, b: float) -> tuple[float, float]:
    """The two θ at which k² = a²/sin²θ + b²/cos²θ."""
    outer = math.atan2(math.sqrt((k - b + a) * (k + b - a)), abs(b - a))
    inner = math.atan2(math.sqrt((k - b - a) * (k + b + a)), b + a)
    if a > b:
        outer = math.pi - outer
    return max((outer - inner) / 2, 0.0), min((outer + inner) / 2, math.pi / 2)


def _same(f: np.ndarray, ideal: np.ndarray) -> bool:
    return bool(np.linalg.norm(f - ideal) <= 4 * np.finfo(f.dtype).eps)


def _check_general(L: int) -> None:
    if L > MAX_GENERAL_L:
        raise ValueError(
            f"the law of a traced probe, or of one that is neither analytic nor optimal, takes "
            f"O(L²) time, and L = {L:,} is past its limit of {MAX_GENERAL_L:,}; use fewer queries"
        )


def _one_polynomial(
    split: Split, f: np.ndarray, grid: Panels, *, degree: int, a: int, pole: float
) -> np.ndarray:
    """ψ ∝ sin^a θ cos^b θ P_degree^(a,b)(cos 2θ) / (s − pole), by Christoffel and Darboux.

    Near the turning points we sum the series. Between them, √(sin 2θ) (s − pole) ψ solves
    y'' + Q y = 0, so it is a combination of cos φ/√φ' and sin φ/√φ' with the WKB phase φ.
    """
    b, theta = split.N - split.L, grid.angles()
    k = 2 * degree + a + b + 1
    low, high = ((x - grid.start) / grid.width for x in turning_points(k, a, b))
    first, last = math.ceil(low) + _EDGE_PANELS, math.floor(high) - _EDGE_PANELS
    values = np.empty_like(theta)
    edges = np.r_[: first + 1, last : grid.number]
    values[edges] = wavefunction(split, f, np.sin(theta[edges]) ** 2)

    middle = theta[first:last]
    tan = np.tan(middle)
    A, B = (a * a - 0.25) / tan**2, (b * b - 0.25) * tan**2
    Q = (k - b) * (k + b) - a * a + 0.5 - A - B
    slope = 2 * (tan + 1 / tan) * (A - B)
    curvature = -2 * (A * (4 + 3 / tan**2 + tan**2) + B * (4 + 3 * tan**2 + 1 / tan**2))
    rate = np.sqrt(Q + 5 / 16 * (slope / Q) ** 2 - curvature / (4 * Q))

    antiderivative = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(NODES, 127)), lbnd=-1)
    within = rate @ chebyshev.chebval(np.append(NODES, 1.0), antiderivative) * (grid.width / 2)
    before = np.append(0.0, (within[:-1, -1] % (2 * np.pi)).cumsum())
    phase = before[:, None] + within[:, :-1]
    envelope = 1 / (np.sqrt(rate * np.sin(2 * middle)) * (np.sin(middle) ** 2 - pole))
    basis = envelope[0, :, None] * np.column_stack([np.cos(phase[0]), np.sin(phase[0])])
    x, y = np.linalg.lstsq(basis, values[first], rcond=None)[0]
    values[first:last] = envelope * np.hypot(x, y) * np.cos(phase - np.arctan2(y, x))
    return values
