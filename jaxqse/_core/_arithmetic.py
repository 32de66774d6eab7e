"""Small formulas that many layers use. Their derivatives stay finite at 0."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core import _anp as anp
from jaxqse._core._errors import InputError
from jaxqse._core._tracing import known


def abs2(z: Any) -> Any:
    """|z|², without the square root that `abs` would take."""
    return z.real**2 + z.imag**2


def horner(coefficients: Any, y: Any) -> Any:
    """The polynomial with these coefficients, lowest first."""
    value = coefficients[-1]
    for k in range(len(coefficients) - 2, -1, -1):
        value = value * y + coefficients[k]
    return value


def cos_and_sinc(square: Any, terms: int) -> tuple[Any, Any]:
    """cos x and (sin x)/x from x², by so many terms of Taylor's series.

    On a CPU, XLA calls a scalar library for cos and sin, which can cost more than all the rest.
    """
    cos, sinc = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(terms)] for odd in (0, 1))
    return horner(cos, square), horner(sinc, square)


def infidelity_of(states: Any, truth: Any) -> Any:
    """The weight orthogonal to the truth, which keeps the digits that 1 − |overlap|² would lose."""
    error = states - (truth.conj() * states).sum(-1, keepdims=True) * truth
    return anp.minimum(abs2(error).sum(-1), 1)


def rephased(state: Any) -> Any:
    """The same state, with its largest amplitude real and positive."""
    largest = abs(state).argmax()
    size = abs(state[largest])
    return anp.where(np.arange(len(state)) == largest, size, state * state[largest].conj() / size)


def power_of_two(bits: Array, dtype: Any) -> Array:
    """2^bits, exactly, and 0 or infinity out of range. `jnp.ldexp` would take a slow power."""
    info = np.finfo(dtype)
    exponent = jnp.clip(bits + (info.maxexp - 1), 0, 2 * info.maxexp - 1)
    return (exponent.astype(f"int{info.bits}") << info.nmant).view(dtype)


def safe_sqrt(x: Array) -> Array:
    """√max(x, 0), with the derivative 0 wherever x ≤ 0. That of `jnp.sqrt` would be NaN."""
    flat = x <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, x)))


def density_of(mantissa: Array, log_scale: Array, remedy: str) -> Array:
    """|mantissa · exp(log_scale)|². A concrete one that overflows is refused, with this remedy."""
    density, finite = _density(mantissa, log_scale)
    if not known(finite, True):  # only the verdict leaves the device
        raise InputError(f"the likelihood overflows {density.dtype} here; {remedy}")
    return density


@jax.jit
def _density(mantissa: Array, log_scale: Array) -> tuple[Array, Array]:
    # Each half is in range if the result is. The cap keeps 0 · ∞ out of one that is not.
    half = jnp.exp(jnp.minimum(log_scale / 2, 0.99 * np.log(np.finfo(log_scale.dtype).max).item()))
    density = (mantissa.real * half * half) ** 2 + (mantissa.imag * half * half) ** 2
    return density, jnp.isfinite(density).all()


@jax.jit
def log_density_of(mantissa: Array, log_scale: Array) -> Array:
    """Its logarithm: −∞, with the derivative 0, where the mantissa vanishes."""
    size = jnp.abs(jnp.where(mantissa == 0, 1, mantissa))
    return jnp.where(mantissa == 0, -jnp.inf, 2 * (log_scale + jnp.log(size)))
