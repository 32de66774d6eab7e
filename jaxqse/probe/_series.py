"""The series Σ f_i π_(L−i)(s) in the orthonormal polynomials of the weight s^(d−2) (1−s)^(N−L).

Sums overflow any float, so they come as (mantissa, count), meaning mantissa · radix^count.
"""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core import _anp as anp
from jaxqse._core._progress import progress
from jaxqse.probe._basis import basis_rows
from jaxqse.probe._coefficients import infidelity_factors
from jaxqse.probe._split import Split, of_split
from jaxqse.probe._weight import log_normaliser as log_normaliser, log_weight

# Steps in one kernel. Longer chains leave a CPU waiting on each result, while an accelerator pays
# for each launch. A block never outlasts the period between two rescalings.
_CPU_UNROLL, _ACCELERATOR_UNROLL = 8, 64
_SHORT = 24
# The host kernel has one shape, so that it compiles once for every probe. Within the limits
# on d and n, 8 steps cannot grow by more than the radix.
_HOST_SHAPE, _HOST_POINTS = (48, 1, 8), 1024
# NumPy sums this many terms in a small part of the time that the kernel takes to compile. Each of
# its steps costs as much as this many further points.
_NUMPY_TERMS, _STEP_OVERHEAD = 10**6, 1000

_Sums = tuple[Array, Array, Array]


def log_radix(dtype: Any) -> float:
    """The logarithm of the radix: a power of two whose square this dtype holds with room."""
    return _radix_bits(dtype) * math.log(2)


def series(split: Split, f: Array, s: Array) -> tuple[Array, Array]:
    """Σ f_i π_(L−i)(s) / π_0 as (mantissa, count), differentiable in f and s."""
    zero = jnp.zeros_like(s)
    if is_short(split, s.dtype):
        return _advance(
            zero, zero, 1.0, s, _recurrence_rows(split, f.astype(s.dtype), (split.L + 1,))
        )[0], zero
    shape = _loop_shape(split.L + 1, _safe_period(split, s.dtype))
    return _sum_rows(_recurrence_rows(split, f.astype(s.dtype), shape), s)


def stacked_series(
    splits: tuple[Split, ...], index: Array, f: Array, s: Array
) -> tuple[Array, Array]:
    """`series` on splits[index], where the index may be traced. Zeros follow that split's f.

    Every split gets the loop of the longest. A shorter one begins with steps that add nothing.
    """
    period = min(_safe_period(split, s.dtype, len(f)) for split in splits)
    shape = _loop_shape(len(f), period)
    steps = math.prod(shape)
    padding = of_split(splits, index, lambda split: steps - split.L - 1, np.int32)
    f = jnp.roll(jnp.pad(f.astype(s.dtype), (0, steps - len(f))), padding)
    gain, loss, P = of_split(splits, index, partial(_step_constants, shape=shape), s.dtype)
    return _sum_rows(_with_sources(gain, loss, P, f), s)


def is_short(split: Split, dtype: Any) -> bool:
    """Whether `series` runs as straight-line code, with a mantissa below the radix and count 0."""
    return split.L < _SHORT and _safe_period(split, dtype) > split.L


def wavefunction(split: Split, f: Any, s: Any) -> Any:
    """√(s^(d−2) (1−s)^(N−L)) Σ f_i π_(L−i)(s), whose square is the density of s.

    Unless s is a JAX array, it is summed in float64 whatever JAX's precision.
    """
    if anp.is_jax(s):
        mantissa, count = series(split, f, s)
        return mantissa * jnp.exp(count * log_radix(s.dtype) + log_weight(split, s) / 2)
    s = np.asarray(s, np.float64)
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out, and another device may lack float64
        device = None
    if device is None or (split.L + 1) * (s.size + _STEP_OVERHEAD) <= _NUMPY_TERMS:
        return _numpy_wavefunction(split, np.asarray(f, np.float64), s)
    segments = -(-(split.L + 1) // math.prod(_HOST_SHAPE))
    table = _recurrence_rows(split, np.asarray(f, np.float64), (segments, *_HOST_SHAPE))
    points = np.pad(s.ravel(), (0, _HOST_POINTS - s.size % _HOST_POINTS)).reshape(-1, _HOST_POINTS)
    sums = _host_series(device, table, points)
    mantissa, count = sums[:, : s.size].reshape(2, *s.shape)
    fraction, bits = np.frexp(mantissa)
    exponent = (bits + count * _radix_bits(np.float64)) * math.log(2) + log_weight(split, s) / 2
    return fraction * np.exp(np.where(fraction == 0, 0.0, exponent))


def _radix_bits(dtype: Any) -> int:
    return 480 if np.finfo(dtype).bits == 64 else 48


def _recurrence_rows(split: Split, f: Any, shape: tuple[int, ...]) -> Any:
    """The constants with which `_advance` sums the series, in blocks of shape[-1] steps.

    Clenshaw's method sums a series of orthogonal polynomials in one pass over its coefficients.
    Its usual form subtracts s from numbers near 1, which would lose a small s altogether. Written
    with the u_i and v_i of `infidelity_factors`, it only ever multiplies by s. It carries the
    running sum a and a helper g, and step i is

        g ← (v_i g + a / v_i) / u_i,      a ← f_i + (u_i / v_i) a − s g.

    A change of units removes two of these products. Let P be the product of u/v over the block's
    steps so far. In terms of a/P and gP, the step is

        g ← g + gain · a,      a ← a + source − loss · s g,

    with gain = (P/u)², loss = 1/P² and source = f/P. These three numbers are the step's row. Each
    block ends with one more row, (P, 1/P, 0), which takes a and g back to their own units.
    """
    gain, loss, P = _step_constants(split, shape).astype(f.dtype)
    return _with_sources(gain, loss, P, anp.pad(f, (math.prod(shape) - split.L - 1, 0)))


def _step_constants(split: Split, shape: tuple[int, ...]) -> np.ndarray:
    """The gain, loss and P of each row. Steps with u = v = 1 come first, to fill the shape."""
    padding = (math.prod(shape) - split.L - 1, 0)
    u, v = (np.pad(x, padding, constant_values=1).reshape(shape) for x in infidelity_factors(split))
    P = np.cumprod(u / v, axis=-1)
    end = P[..., -1:]
    return np.concatenate([[(P / u) ** 2, P**-2, P], [end, 1 / end, end]], -1)


def _with_sources(gain: Any, loss: Any, P: Any, padded: Any) -> Any:
    f = padded.reshape(*P.shape[:-1], -1)
    return anp.stack([gain, loss, anp.concatenate([f, anp.zeros_like(f[..., :1])], -1) / P], -1)


def _sum_rows(table: Array, s: Array) -> tuple[Array, Array]:
    zero = jnp.zeros_like(s)
    sweep = jax.checkpoint(lambda state, rows: (_sweep(state, s, rows), None))
    (pair, _, count), _ = lax.scan(sweep, (lax.complex(zero, zero), zero + 1, zero), table)
    return pair.real, count


def _safe_period(split: Split, dtype: Any, most: int | None = None) -> int:
    """The most steps, up to `most` or L + 1, over which nothing can grow by more than the radix."""
    u, v = infidelity_factors(split)
    growth = (1 + u / v + v / u + 1 / (u * v)) * np.maximum(u / v, v / u)
    bits = np.append(0.0, np.log2(growth).cumsum())
    reach = np.searchsorted(bits, bits + _radix_bits(dtype), side="right") - 1
    periods = (reach - np.arange(len(bits)))[reach <= split.L]
    return max(int(periods.min(initial=most or split.L + 1)), 1)


def _loop_shape(length: int, period: int) -> tuple[int, int, int, int]:
    """Lengths of four nested loops that cover `length` steps and rescale within `period`.

    The outer two are checkpointed and of like size, so reverse mode keeps O(√L) numbers a point.
    """
    unroll = min(_CPU_UNROLL if jax.default_backend() == "cpu" else _ACCELERATOR_UNROLL, period)
    blocks = -(-length // unroll)
    periods = -(-blocks // (period // unroll))
    outer = math.isqrt(periods)
    inner = -(-periods // outer)
    return outer, inner, -(-blocks // (outer * inner)), unroll


def _advance(a: Array, g: Array, scale: Any, s: Array, rows: Array) -> tuple[Array, Array]:
    for k in range(rows.shape[0] - 1):
        g = g + rows[k, 0] * a
        a = (a + rows[k, 2] * scale) - (rows[k, 1] * s) * g
    return a * rows[-1, 0], g * rows[-1, 1]


def _sweep(state: _Sums, s: Array, table: Array) -> _Sums:
    """Advance the recurrence over a table of shape (periods, blocks, steps + 1, 3)."""
    radix = 2.0 ** _radix_bits(s.dtype)

    def period(state: _Sums, blocks: Array) -> tuple[_Sums, None]:
        pair, scale, count = state
        large = jnp.maximum(abs(pair.real), abs(pair.imag)) > radix
        shrink = jnp.where(large, 1 / radix, jnp.ones_like(s))
        scale = scale * shrink

        # a and g travel as one complex array: XLA would compute the chain once for each of two.
        def block(pair: Array, rows: Array) -> tuple[Array, None]:
            return lax.complex(*_advance(pair.real, pair.imag, scale, s, rows)), None

        pair = lax.complex(pair.real * shrink, pair.imag * shrink)
        return (lax.scan(jax.checkpoint(block), pair, blocks)[0], scale, count + large), None

    return lax.scan(jax.checkpoint(period), state, table)[0]


_host_sweep = jax.jit(_sweep)


def _host_series(device: Any, table: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The mantissas and counts at rows of points, on all cores."""
    stop, results = threading.Event(), []
    # JAX's settings and traces belong to a thread. In new ones we can use float64 whatever the
    # caller has set, and stay out of the caller's jit or grad.
    pool = ThreadPoolExecutor(min(len(points), os.cpu_count() or 1, 8))
    try:
        segments = pool.submit(_on_device, device, list(table)).result()
        with progress("Summing the law's series", len(points)) as advance:
            for result in pool.map(partial(_host_chunk, device, segments, stop), points):
                results.append(result)
                advance()
    finally:  # on Ctrl-C, drop the work that is left
        stop.set()
        pool.shutdown(cancel_futures=True)
    return np.concatenate(results, axis=1)


def _on_device(device: Any, values: Any) -> Any:
    with jax.enable_x64(True):
        return jax.device_put(values, device)


def _host_chunk(device: Any, segments: list[Array], stop: threading.Event, s: Any) -> np.ndarray:
    zero = np.zeros(_HOST_POINTS)
    state, s = _on_device(device, ((zero + 0j, zero + 1, zero), s))
    with jax.enable_x64(True):
        for segment in segments:
            if stop.is_set():
                break
            state = _host_sweep(state, s, segment)
    return np.array([np.asarray(state[0]).real, np.asarray(state[2])])


def _numpy_wavefunction(split: Split, f: np.ndarray, s: np.ndarray) -> np.ndarray:
    total = np.zeros(s.size)
    with progress("Summing the law's series", len(f)) as advance:
        for i, row in basis_rows(split, s.ravel()):
            total += f[i] * row
            advance()
    return total.reshape(s.shape)
