"""The overlap <η_V|U^⊗n|p> as a series of Jacobi polynomials in the outcome's infidelity."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqse.probe._jacobi import log_normaliser, log_radix, series
from jaxqse.probe._probe import Probe


@jax.jit
def column_overlap(probe: Probe, truth: Array, estimate: Array) -> tuple[Array, Array]:
    """The overlap, up to a phase, as (mantissa, log_scale), from the last columns of U and V.

    It is t^((N−L)/2) Σ f_i π_(L−i)(s) / √(d−1), with t = |<estimate|truth>|² and s = 1 − t.
    """
    d, L, N = probe.d, probe.L, probe.N
    z = (estimate.conj() * truth).sum(-1)
    t = _square(z)
    # 1 − t would round a small s away, so measure the part of the truth that the estimate misses.
    length = _square(estimate).sum(-1)
    missed = _square(truth - (z / length)[..., None] * estimate).sum(-1) * length
    s, t = missed / (missed + t), t / (missed + t)

    f = probe.coefficients.astype(s.dtype)
    mantissa, count = series(d, L, N, f / jnp.linalg.norm(f), s)
    log_scale = count * log_radix(s.dtype) + log_normaliser(d, L, N) / 2
    if N == L:
        return mantissa, log_scale
    near, orthogonal = s < 0.5, t == 0
    log_t = jnp.where(near, jnp.log1p(-jnp.where(near, s, 0)), jnp.log(jnp.where(orthogonal, 1, t)))
    return (
        jnp.where(orthogonal, 0, mantissa),
        jnp.where(orthogonal, 0, log_scale + (N - L) / 2 * log_t),
    )


def _square(z: Array) -> Array:
    return z.real**2 + z.imag**2
