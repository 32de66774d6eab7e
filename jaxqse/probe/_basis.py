"""The terms of the wavefunction one by one, in NumPy and float64: a matrix for kernels to apply."""

from collections.abc import Iterator

import numpy as np

from jaxqse.probe._coefficients import infidelity_factors
from jaxqse.probe._split import Split
from jaxqse.probe._weight import log_weight

_RESCALE_EVERY = 8  # within the limits on d and n, so few steps cannot overflow


def basis_values(split: Split, s: np.ndarray) -> np.ndarray:
    """Row i is √(s^(d−2) (1−s)^(N−L)) π_(L−i)(s), so that (f @ rows)² is the density of s."""
    rows = np.empty((split.L + 1, *s.shape))
    for i, row in basis_rows(split, s):
        rows[i] = row
    return rows


def basis_rows(split: Split, s: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each i and its row, from i = L down.

    The rows p solve BᵀB p = s p, with B the bidiagonal of `infidelity_factors`. Stepping through
    g = B p only ever multiplies by s, so a small s keeps its digits.
    """
    u, v = (x.tolist() for x in infidelity_factors(split))
    p, carried = np.ones_like(s), np.zeros_like(s)
    log_scale, total_bits = log_weight(split, s) / 2, np.zeros(s.shape, np.int64)
    for i in range(split.L, -1, -1):
        if (split.L - i) % _RESCALE_EVERY == 0:
            bits = np.frexp(abs(p) + abs(carried))[1]
            p, carried = np.ldexp(p, -bits), np.ldexp(carried, -bits)
            total_bits += bits
            scale = np.exp(log_scale + total_bits * np.log(2))
        yield i, p * scale
        g = (s * p + carried) / u[i]
        p, carried = (u[i] * p - g) / v[i], v[i] * g
