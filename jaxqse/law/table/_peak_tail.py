"""Pr[infidelity > s] from the lobes up to s and a few more, in O(L) time and with no loop.

One minus the mass below s would lose a small tail. Instead let χ be a smooth step that rises from
0 at s to 1 some forty lobes on. Then

    Pr[infidelity > s] = ‖χψ‖² + ∫_s (1 − χ²) ψ².

The integral is short. And χψ = ψ − (1−χ)ψ is a series in a few times L terms, whose coefficients
are f less short integrals. Amplitudes are subtracted, not masses, so a tail of 1e-20 keeps digits.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # its parts load on first use
from jax import Array

from jaxqse._core._cache import cached
from jaxqse.law._cells import gauss_rule
from jaxqse.law.table._angle_grid import NODES, PHASE, margin, panels
from jaxqse.probe._basis import basis_values
from jaxqse.probe._split import Split

_SMOOTHNESS = 12  # radians of ψ in the step's scale: its spectrum is e⁻³⁶ at ψ's own frequency
_REACH = 5.6  # scales from the step's middle to where it is flat to rounding
_MAX_ENTRIES = 2**24  # of the matrix, which is a constant of the compiled program


class Window(NamedTuple):
    """Quadrature nodes under the step, with the square root of their weights in `rows`."""

    rows: np.ndarray  # (terms, nodes); the last L + 1 are those of f
    kept: np.ndarray  # 1 − χ
    beyond: np.ndarray  # 1 − χ² past s, and 0 before it


def peak_tail(window: Window, f: Array) -> Array:
    """Pr[infidelity > s] for coefficients f, given the window at s."""
    rows, kept, beyond = (jnp.asarray(x, f.dtype) for x in window)
    padded = jnp.pad(f, (len(rows) - len(f), 0))
    psi = jnp.matmul(padded, rows, precision="highest")
    rest = padded - jnp.matmul(rows, kept * psi, precision="highest")
    return ((rest**2).sum() + (beyond * psi**2).sum()) / (f**2).sum()


@cached
def window_at(split: Split, s: float) -> Window | None:
    """The window at 0 < s < 1, or None if s is so far out that the whole law costs no more."""
    d, L, N = split
    grid, angle = panels(split), math.asin(math.sqrt(s))
    frequency = PHASE / grid.width  # a bound on ψ's, in θ
    scale = _SMOOTHNESS / frequency
    middle, stop = angle + _REACH * scale, angle + 2 * _REACH * scale
    if not grid.start < angle < stop < grid.start + grid.width * (grid.number - 1):
        return None
    # The step doubles ψ's frequency, and a term of degree q has frequency² (2q + d + N − L)² − V.
    k = L + N + d
    extra = math.ceil((math.sqrt(k * k + 3 * frequency**2) - k) / 2 + margin(L))
    pieces = [(grid.start, angle), (angle, stop)]
    orders = [_order(4 * frequency * (high - low)) for low, high in pieces]
    if sum(orders) * (L + extra) > min(_MAX_ENTRIES, grid.number * len(NODES) * L):
        return None

    rules = [
        (low, high - low, *gauss_rule(n)) for (low, high), n in zip(pieces, orders, strict=True)
    ]
    theta = np.concatenate([low + length * nodes for low, length, nodes, _ in rules])
    weights = np.concatenate([length * weights for _, length, _, weights in rules])
    rows = basis_values(Split(d, L + extra, N + extra), np.sin(theta) ** 2)
    rows *= np.sqrt(weights * np.sin(2 * theta))
    kept = scipy.special.erfc((theta - middle) / scale) / 2
    return Window(rows, kept, np.where(theta > angle, kept * (2 - kept), 0))


def _order(phase: float) -> int:
    """The Gauss nodes that integrate this many radians of a cosine to rounding."""
    return math.ceil(phase / 4 + 4 * phase ** (1 / 3) + 10)
