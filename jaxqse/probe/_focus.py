"""Haar-random outcomes, squeezed towards the true state |d>, with their exact weights.

An outcome matters only through its last column, and nearly every Haar-random one misses the
likelihood's peak. So we multiply its part orthogonal to |d> by √c, and normalise it. With s its
infidelity and t = 1 − s, the result has the density c / (ct + s)^d against the Haar measure.

Each sample draws its own c, uniformly in logarithm from c₀ to 1, so that peak and tail are both
covered. The density is then the mean over c,

    q(s) = ((c₀t + s)^(1−d) − 1) / ((d − 1) t log(1/c₀)).

Nothing here uses the law of the error, so an average over these samples can check that law.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqse._core._arithmetic import abs2
from jaxqse.probe._coefficients import closed_form_infidelity
from jaxqse.probe._split import Split

# No probe's peak lies below half the mean infidelity of the paper's. We aim at a quarter of it.
_MARGIN = 4
_PEAK_SPAN = 3.5  # in log c, from c₀ to where a probe's peak has ended, with or without noise
# Two of Fibonacci's numbers, whose lattice covers a square as evenly as any.
SET, _STRIDE = 34, 21


class Sample(NamedTuple):
    """States, their infidelities s from |d>, and log q(s)."""

    states: Array
    s: Array
    log_density: Array


@partial(jax.jit, static_argnums=(2, 3))
def draw_normals(key: Array, numbers: Array, d: int, dtype: Any) -> Array:
    """What `squeezed` needs for the samples of these numbers. No draw depends on the others."""

    def draw(number: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, number), (2 * d + 1,), dtype)

    return jax.vmap(draw)(numbers)


def draw_set(key: Array, d: int, dtype: Any) -> Array:
    """`draw_normals` for SET samples that share out the widths and the distances evenly.

    Each alone has the usual law, and a mean over the set scatters far less than over as many.
    """
    first, second = jax.random.split(key)
    lattice = jnp.arange(SET)[:, None] * jnp.array([1, _STRIDE]) % SET
    uniform = (lattice.astype(dtype) / SET + jax.random.uniform(first, (2,), dtype)) % 1
    width, distance = jnp.clip(uniform, eps := jnp.finfo(dtype).eps, 1 - eps).T[..., None]
    log_s = jnp.log(distance) / (d - 1)  # a Haar-random state's s is Beta(d − 1, 1)
    x = jax.random.normal(second, (SET, d - 1), jnp.result_type(dtype, 1j))
    x *= jnp.exp(log_s / 2) / jnp.linalg.norm(x, axis=1, keepdims=True)
    along = jnp.sqrt(-jnp.expm1(log_s))
    return jnp.hstack([x.real, along, x.imag, 0 * along, jax.scipy.special.ndtri(width)])


def squeezed(normals: Array, split: Split, focus: bool = True, peak: float = 0.0) -> Sample:
    """Samples for the probes of a split. Without `focus` they are plainly Haar-random.

    The share `peak` of them draws c from the peak's own widths alone.
    """
    d = split.d
    # A Haar-random state has s/t near d − 1, and squeezing multiplies that by c.
    span = math.log(_MARGIN * (d - 1) / closed_form_infidelity(split))
    x = jax.lax.complex(normals[..., :d], normals[..., d:-1])
    narrow = min(_PEAK_SPAN, span)
    if focus:
        depth = jax.scipy.special.ndtr(normals[..., -1:])  # −log c, over the span
        if peak:
            edge = 1 - narrow / span
            depth = jnp.minimum(
                depth / (1 - peak),
                (depth + peak * edge / (1 - edge)) / (1 - peak + peak / (1 - edge)),
            )
        root_c = jnp.exp(-span / 2 * depth)
        x = x * jnp.where(jnp.arange(d) < d - 1, root_c, 1)
    across, along = abs2(x[..., :-1]).sum(-1), abs2(x[..., -1])
    s, t = across / (across + along), along / (across + along)
    log_density = _log_density(d, span, s, t) if focus else jnp.zeros_like(s)
    if focus and peak:  # shrinking every c by a factor is the same as growing s by it
        factor = math.exp(narrow - span)
        total = factor * t + s
        inner = (
            _log_density(d, narrow, s / total, factor * t / total)
            + math.log(factor)
            - d * jnp.log(total)
        )
        log_density = jnp.logaddexp(log_density + math.log1p(-peak), inner + math.log(peak))
    return Sample(x * jax.lax.rsqrt(across + along)[..., None], s, log_density)


def _log_density(d: int, span: float, s: Array, t: Array) -> Array:
    least, t = math.exp(-span), jnp.maximum(t, jnp.finfo(t.dtype).eps)
    power = (1 - d) * jnp.where(t < 0.5, jnp.log1p((least - 1) * t), jnp.log(least * t + s))
    return power + jnp.log(-jnp.expm1(-power) / ((d - 1) * span * t))
