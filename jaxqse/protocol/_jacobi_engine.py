"""The overlap in `paper.likelihood`, as a Jacobi series in the outcome's infidelity.

Up to a phase it is t^((N−L)/2) Σ f_i π_(L−i)(s) / √(d−1), with t = |<d|V†U|d>|² and s = 1 − t.
Only the last columns of U and V are read, so either may be a single column (..., d, 1).
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxqse.probe._probe import Probe, unit_coefficients
from jaxqse.probe._series import most_bits, series
from jaxqse.probe._weight import log_normaliser

_LARGEST_UNROLLED = 8
_LARGEST_POWER = 128  # t^b by squaring is b roundings off


@jax.jit
def overlap(probe: Probe, U: Array, V: Array) -> tuple[Array, Array]:
    """The overlap as (mantissa, log_scale), at any size."""
    _, L, N = split = probe.split
    s, t = _infidelity(U, V)
    mantissa, bits = _series(probe, s)
    log_scale = bits.astype(s.dtype) * math.log(2) + log_normaliser(split) / 2
    if N == L:
        return mantissa, log_scale
    # Near 1, t's rounding is all of log t, and s knows better. One logarithm serves both.
    log_t = jnp.log(jnp.where(t == 0, 1, t)) + jnp.where(s < 0.5, (1 - t) - s, 0)
    return jnp.where(t == 0, 0, mantissa), jnp.where(t == 0, 0, log_scale + (N - L) / 2 * log_t)


def is_small(probe: Probe, U: Array, V: Array) -> bool:
    """Whether `small_density` is free of overflow."""
    split, dtype = probe.split, jnp.finfo(jnp.result_type(U, V)).dtype
    return (
        probe.N - probe.L <= _LARGEST_POWER
        and 2 * most_bits(split) + log_normaliser(split) / math.log(2) < jnp.finfo(dtype).maxexp
    )


@jax.jit
def small_density(probe: Probe, U: Array, V: Array) -> Array:
    """|overlap|² without a logarithm, which for a short series would be most of the cost."""
    s, t = _infidelity(U, V)
    half, odd = divmod(probe.N - probe.L, 2)
    root = _series(probe, s)[0] * math.exp(log_normaliser(probe.split) / 2) * t**half
    return root**2 * t**odd


def _series(probe: Probe, s: Array) -> tuple[Array, Array]:
    return series(probe.split, unit_coefficients(probe, s.dtype), s)


def _infidelity(U: Array, V: Array) -> tuple[Array, Array]:
    """s and t for the two last columns, each to full relative accuracy.

    1 − t would round a small s away, so s is the part of one column that the other misses.
    """
    d = U.shape[-2]
    unrolled = d <= _LARGEST_UNROLLED
    # Entry by entry, in real numbers and with no division, XLA fuses all of this and a short
    # series into one pass over the samples.
    entries = range(d) if unrolled else [slice(None)]
    columns = [(U[..., j, -1], V[..., j, -1]) for j in entries]
    parts = [(u.real, u.imag, v.real, v.imag) for u, v in columns]

    def total(terms: list[Array]) -> Array:
        return sum(terms[1:], terms[0]) if unrolled else terms[0].sum(-1, keepdims=True)

    real = total([p * x + q * y for x, y, p, q in parts])
    imag = total([p * y - q * x for x, y, p, q in parts])
    length = total([p * p + q * q for _, _, p, q in parts])
    missed = total(
        [
            (length * x - real * p + imag * q) ** 2 + (length * y - real * q - imag * p) ** 2
            for x, y, p, q in parts
        ]
    )
    kept = (real**2 + imag**2) * length
    defect = 1 - (missed + kept)  # within the tolerance on unitarity
    s, t = (part * (1 + defect * (1 + defect)) for part in (missed, kept))
    return (s, t) if unrolled else (s[..., 0], t[..., 0])
