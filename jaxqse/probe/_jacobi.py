"""The series Σ f_i π_(L−i)(s) in the orthonormal polynomials of the weight s^(d−2) (1−s)^(N−L).

Sums overflow any float, so they come as (mantissa, count), meaning mantissa · radix^count.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import xlog1py, xlogy

from jaxqse.probe._coefficients import infidelity_factors

_UNROLL = 16
# The host kernel has one shape, so that it compiles once for every probe.
_HOST_STEPS, _HOST_UNROLL, _HOST_POINTS = 384, 12, 1024

State = tuple[Array, Array, Array]


def log_radix(dtype: Any) -> float:
    """The logarithm of the radix: a power of two whose square this dtype holds with room."""
    return _radix_bits(dtype) * math.log(2)


def log_normaliser(d: int, L: int, N: int) -> float:
    """log C(N−L+d−1, d−1) = log(π_0² / (d−1)), without the cancellation between log-gammas."""
    m, M = sorted((d - 1, N - L))
    if m < 1000:
        return float(np.log1p(M / np.arange(1, m + 1)).sum())
    stirling = sum(
        sign * (1 - 1 / (30 * x * x)) / (12 * x) for sign, x in [(1, m + M), (-1, m), (-1, M)]
    )
    spread = math.log((m + M) / (2 * math.pi * m * M)) / 2
    return m * math.log1p(M / m) + M * math.log1p(m / M) + spread + stirling


def log_weight(d: int, L: int, N: int, s: Any) -> Any:
    """log(π_0² s^(d−2) (1−s)^(N−L)), the log-density of Beta(d−1, N−L+1)."""
    if isinstance(s, np.ndarray):
        powers = xlogy(d - 2, s) + xlog1py(N - L, -s)
    else:
        powers = (d - 2.0) * jnp.log(s) if d > 2 else jnp.zeros_like(s)
        powers += float(N - L) * jnp.log1p(-s) if N > L else 0.0
    return powers + (math.log(d - 1) + log_normaliser(d, L, N))


def series(d: int, L: int, N: int, f: Array, s: Array) -> tuple[Array, Array]:
    """Σ f_i π_(L−i)(s) / π_0 as (mantissa, count), differentiable in f and s."""
    steps = _steps(d, L, N)
    unroll = _safe_unroll(steps, s.dtype)
    # Two nested, checkpointed loops keep reverse mode's memory at √L per point.
    blocks = -(-(L + 1) // unroll)
    outer = math.isqrt(blocks)
    inner = -(-blocks // outer)
    table = jnp.column_stack([steps.astype(s.dtype), f.astype(s.dtype)])
    table = jnp.pad(table, ((outer * inner * unroll - L - 1, 0), (0, 0)))
    zero = jnp.zeros_like(s)
    sweep = jax.checkpoint(lambda state, rows: (_sweep(state, s, rows), None))
    start = (lax.complex(zero, zero), zero + 1, zero)
    (pair, _, count), _ = lax.scan(sweep, start, table.reshape(outer, inner, unroll, 4))
    return pair.real, count


def wavefunction(d: int, L: int, N: int, f: Any, s: Any) -> np.ndarray:
    """√(s^(d−2) (1−s)^(N−L)) Σ f_i π_(L−i)(s), whose square is the density of s. In float64."""
    s = np.asarray(s, np.float64)
    table = np.column_stack([_steps(d, L, N), np.asarray(f, np.float64)])
    table = np.pad(table, ((-(L + 1) % _HOST_STEPS, 0), (0, 0)))
    points = np.pad(s.ravel(), (0, _HOST_POINTS - s.size % _HOST_POINTS)).reshape(-1, _HOST_POINTS)
    workers = min(len(points), os.cpu_count() or 1, 8)
    # JAX's settings and traces belong to a thread. In new ones we can use float64 whatever the
    # caller has set, and stay out of the caller's jit or grad.
    with ThreadPoolExecutor(workers) as pool:
        parts = pool.map(lambda part: _host_series(table, part), np.array_split(points, workers))
        mantissa, count = np.concatenate(list(parts), axis=1)[:, : s.size].reshape(2, *s.shape)
    fraction, bits = np.frexp(mantissa)
    exponent = (bits + count * _radix_bits(np.float64)) * math.log(2) + log_weight(d, L, N, s) / 2
    return fraction * np.exp(np.where(fraction == 0, 0.0, exponent))


def _radix_bits(dtype: Any) -> int:
    return 480 if np.finfo(dtype).bits == 64 else 48


def _steps(d: int, L: int, N: int) -> np.ndarray:
    """Clenshaw's recurrence through K's bidiagonal factor.

    In the three-term form s is subtracted from numbers near 1, which loses a small s altogether.
    Here it only multiplies:  g ← (v g + a/v) / u,  a ← f + (u/v) a − s g.
    """
    u, v = infidelity_factors(d, L, N)
    return np.column_stack([v / u, 1 / (u * v), u / v])


def _safe_unroll(steps: np.ndarray, dtype: Any) -> int:
    """The most steps, up to `_UNROLL`, over which nothing can grow by more than the radix."""
    bits = np.append(0.0, np.log2(steps.sum(axis=1) + 1).cumsum())
    for unroll in range(min(_UNROLL, len(steps)), 1, -1):
        if (bits[unroll:] - bits[:-unroll]).max() <= _radix_bits(dtype):
            return unroll
    return 1


def _sweep(state: State, s: Array, table: Array) -> State:
    """Advance the recurrence over a table of shape (blocks, steps, 4)."""
    radix = 2.0 ** _radix_bits(s.dtype)

    def block(state: State, rows: Array) -> tuple[State, None]:
        # a and g travel as one complex array: XLA would compute the chain once for each of two.
        pair, scale, count = state
        large = jnp.maximum(abs(pair.real), abs(pair.imag)) > radix
        shrink = jnp.where(large, 1 / radix, jnp.ones_like(s))
        a, g, scale = pair.real * shrink, pair.imag * shrink, scale * shrink
        for k in range(rows.shape[0]):
            g = rows[k, 0] * g + rows[k, 1] * a
            a = rows[k, 3] * scale + rows[k, 2] * a - s * g
        return (lax.complex(a, g), scale, count + large), None

    return lax.scan(jax.checkpoint(block), state, table)[0]


_host_sweep = jax.jit(_sweep)


def _host_series(table: np.ndarray, points: np.ndarray) -> np.ndarray:
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device = jax.local_devices()[0]
    results = []
    with jax.enable_x64(True):
        segments = jax.device_put(
            list(table.reshape(-1, _HOST_STEPS // _HOST_UNROLL, _HOST_UNROLL, 4)), device
        )
        zero = np.zeros(_HOST_POINTS)
        start = jax.device_put((zero + 0j, zero + 1, zero), device)
        for chunk in points:
            state, s = start, jax.device_put(chunk, device)
            for segment in segments:
                state = _host_sweep(state, s, segment)
            results.append([np.asarray(state[0]).real, np.asarray(state[2])])
    return np.concatenate(results, axis=1)
