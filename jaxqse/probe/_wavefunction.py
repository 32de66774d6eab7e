"""The wavefunction ψ(s) = √(s^(d−2) (1−s)^(N−L)) Σ f_i π_(L−i)(s), whose square is s's density."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core import _anp as anp
from jaxqse._core._progress import progress
from jaxqse.probe._basis import basis_rows
from jaxqse.probe._series import BLOCK, advance_series, recurrence_rows, scaled_series
from jaxqse.probe._split import Split
from jaxqse.probe._weight import log_weight

# The host's kernel has one shape, so that it compiles once for every probe. Within the limits on d
# and n, one block cannot overflow float64.
_HOST_SHAPE, _HOST_POINTS = (48, 1, BLOCK), 1024
# NumPy sums this many terms in a small part of the time that the kernel takes to compile. Each of
# its steps costs as much as this many further points.
_NUMPY_TERMS, _STEP_OVERHEAD = 10**6, 1000

_host_advance = jax.jit(advance_series)


def wavefunction(split: Split, f: Any, s: Any) -> Any:
    """ψ(s) for a unit f. Unless s is a JAX array, it is in float64 whatever JAX's precision."""
    if anp.is_jax(s):
        bits, rest = root_weight(split, s)
        return scaled_series((split,), 0, jnp.asarray(f, s.dtype), s, bits) * rest
    f, s = np.asarray(f, np.float64), np.asarray(s, np.float64)
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out, and another device may lack float64
        device = None
    if device is None or (split.L + 1) * (s.size + _STEP_OVERHEAD) <= _NUMPY_TERMS:
        return _numpy_wavefunction(split, f, s)
    segments = -(-(split.L + 1) // math.prod(_HOST_SHAPE))
    table = recurrence_rows((split,), 0, f, (segments, *_HOST_SHAPE))
    points = np.pad(s.ravel(), (0, _HOST_POINTS - s.size % _HOST_POINTS)).reshape(-1, _HOST_POINTS)
    mantissa, gained = _host_series(device, table, points)[:, : s.size].reshape(2, *s.shape)
    bits, rest = root_weight(split, s)
    return np.ldexp(mantissa * rest, (gained + bits).astype(np.int64))


def root_weight(split: Split, s: Any) -> tuple[Any, Any]:
    """π_0 √(s^(d−2) (1−s)^(N−L)), as whole bits and the factor that is left.

    The weight and the series have huge logarithms that cancel. Whole bits cancel exactly.
    """
    logarithm = log_weight(split, s) / 2
    bits = anp.fixed(anp.round(anp.maximum(logarithm / math.log(2), -(2.0**30))))
    return bits, anp.exp(logarithm - bits * math.log(2))


def _host_series(device: Any, table: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The mantissas and bits at rows of points, on all cores."""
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
    state, s = _on_device(device, ((zero + 0j, zero.astype(np.int32)), s))
    with jax.enable_x64(True):
        for segment in segments:
            if stop.is_set():
                break
            state = _host_advance(state, s, segment)
    return np.array([np.asarray(state[0]).real, np.asarray(state[1])])


def _numpy_wavefunction(split: Split, f: np.ndarray, s: np.ndarray) -> np.ndarray:
    total = np.zeros(s.size)
    with progress("Summing the law's series", len(f)) as advance:
        for i, row in basis_rows(split, s.ravel()):
            total += f[i] * row
            advance()
    return total.reshape(s.shape)
