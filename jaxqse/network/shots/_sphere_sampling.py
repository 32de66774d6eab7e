"""Drawing the outcome v of a pure conclusive state, exactly, one coordinate after another.

Harmonics are orthogonal, so with the other coordinates integrated out, one coordinate's density is
a sum of squares of short series. We pick one square by its weight, and draw from it. Putting the
drawn value into every series then leaves a function of the remaining coordinates.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from jaxqse._core import _anp as anp
from jaxqse._core._arithmetic import abs2
from jaxqse.network.shots._harmonics import Families, Recoupling

_HALVINGS = 32  # an angle to 1e-9


def draw_outcome(
    key: Array, state: Array, recouplings: list[Recoupling], families: list[Families], degree: int
) -> Array:
    """A unit vector v, up to a phase, with the density |<η_v|state>|². `degree` is N + L."""
    for members, kind, matrices, back in recouplings:
        parts = _gather(state, members)
        parts = jnp.stack([parts.real, parts.imag])
        mixed = jnp.einsum("gjk,zgk->zgj", anp.take(matrices, kind), parts, precision="highest")
        mixed = jax.lax.complex(*mixed)
        state = anp.take(mixed.ravel(), back)
    series, weight = mixed, jnp.ones((), state.real.dtype)
    v: list[Array] = []
    for a in reversed(range(len(families))):
        level, (key, first, second) = families[a], jax.random.split(key, 3)
        if v:
            series = _gather(state, level.harmonics)
        s = _draw_share(first, series, level, degree + a - 1) if a else jnp.zeros_like(weight)
        values = _sum_series(series, level.alpha, level.beta, s) if a else series[:, 0]
        phase, state = _draw_phase(second, _gather(values / abs(values).max(), level.by_charge))
        v.append(jnp.sqrt(weight * (1 - s)) * phase)
        weight *= s
    return jnp.stack(v[::-1])


def _gather(values: Array, indices: Array | np.ndarray) -> Array:
    return jnp.where(indices < 0, 0, anp.take(values, jnp.maximum(indices, 0)))


def _pick(key: Array, rows: Array) -> Array:
    """The index of one row, with a chance in proportion to its squared length."""
    ends = jnp.cumsum(abs2(rows).sum(-1))
    return (ends[:-1] < (1 - jax.random.uniform(key, dtype=ends.dtype)) * ends[-1]).sum()


def _draw_share(key: Array, series: Array, level: Families, degree: int) -> Array:
    """Draw s, whose density has this degree. In x, s = sin²(x/2), it is an odd Fourier series."""
    keys = jax.random.split(key)
    row = _pick(keys[0], series)
    points = degree + 2
    x = np.pi * np.arange(1, points) / points
    s, slope = (np.asarray(y, series.real.dtype) for y in (np.sin(x / 2) ** 2, np.sin(x)))
    density = abs2(_sum_series(series[row], level.alpha[row], level.beta[row], s)) * slope
    half = jnp.pad(density, (1, 1))
    return jnp.sin(_draw_angle(keys[1], jnp.append(half, -density[::-1]), np.pi) / 2) ** 2


def _draw_phase(key: Array, terms: Array) -> tuple[Array, Array]:
    """Draw e^(iφ) for the functions Σ_m terms[:, m] e^(−imφ), and return their values there."""
    count = terms.shape[1]
    if count == 1:
        return jnp.ones((), terms.dtype), terms[:, 0]
    keys = jax.random.split(key)
    density = abs2(jnp.fft.fft(terms[_pick(keys[0], terms)], 2 * count))
    angle = _draw_angle(keys[1], density, 2 * np.pi)
    waves = jnp.exp(-1j * angle * jnp.arange(count, dtype=angle.dtype))
    return jnp.exp(1j * angle), (terms * waves).sum(-1)


def _draw_angle(key: Array, values: Array, end: float) -> Array:
    """Draw x in [0, end] from a Fourier series, given its values evenly round the circle."""
    spectrum = jnp.fft.rfft(values)[:-1]
    k = jnp.arange(1, len(spectrum), dtype=values.dtype)

    def mass(x: Array) -> Array:
        sin, cos = jnp.sin(k * x / 2), jnp.cos(k * x / 2)
        waves = 4 * sin * (spectrum[1:].real * cos - spectrum[1:].imag * sin) / k
        return spectrum[0].real * x + waves.sum()

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        x, step = bracket
        return x + jnp.where(mass(x) < target, step, -step), step / 2

    whole = jnp.asarray(end, values.dtype)
    target = jax.random.uniform(key, dtype=values.dtype) * mass(whole)
    return jax.lax.fori_loop(0, _HALVINGS, halve, (whole / 2, whole / 4))[0]


def _sum_series(series: Array, alpha: Any, beta: Any, s: Any) -> Array:
    """√(s^α (1−s)^β) Σ_j series[..., j] π_j(s), with π_j orthonormal for that weight.

    Each series has its own α and β, which `probe`'s series cannot do. With P_j orthonormal for the
    weight of α + 1, π_j = u_j P_j − v_j P_(j−1) and s P_j = u_j π_j − v_(j+1) π_(j+1).
    """
    real = series.real.dtype
    a, b = alpha.astype(real), beta.astype(real)
    log_norm = gammaln(a + b + 2) - gammaln(a + 1) - gammaln(b + 1)
    log_first = (xlogy(a, s) + xlogy(b, 1 - s) + log_norm) / 2

    def step(carry: Any, term: tuple[Array, Array]) -> tuple[Any, None]:
        (pi, last, total, log_scale), (j, coefficient) = carry, term
        m = 2 * j + a + b
        u = jnp.sqrt((j + a + 1) * (j + a + b + 1) / ((m + 1) * (m + 2)))
        v = jnp.sqrt((j + 1) * (j + b + 1) / ((m + 2) * (m + 3)))
        P = (pi + last) / u
        following = (u * pi - s * P) / v
        size = jnp.maximum(abs(following), 1)  # π_j outgrows any float where the weight is small
        total = (total + coefficient * pi) / size
        return (following / size, v * P / size, total, log_scale + jnp.log(size)), None

    zero = jnp.zeros_like(log_first)
    terms = jnp.arange(series.shape[-1], dtype=real), jnp.moveaxis(series, -1, 0)
    carry = jax.lax.scan(step, (zero + 1, zero, zero.astype(series.dtype), log_first), terms)[0]
    return carry[2] * jnp.exp(carry[3])
