"""Sweeps beside their random numbers, a sweep's memory, and intervals."""

import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxqse as qse
from benchmarks.harness import Row, agree, cold, once, steady
from jaxqse._core._cache import clear_cache

SHOTS = 10**4
STATE_TARGET = 18  # the most that a state sweep may cost, over its random numbers
QUERIES = np.geomspace(10, 1e5, 25).round().astype(int).tolist()


def optimal_sweep(task, dims, queries):
    """The observed mean errors, and the exact ones."""
    result = qse.sweep(dims, queries, "optimal", task=task, shots=SHOTS)
    if result.failures:
        raise RuntimeError(result.failures[0]["error"])
    error = "infidelity" if task == "state" else "amplitude_error"
    return [[row[f"{kind}_{error}"] for row in result.rows] for kind in ("mean", "expected")]


def forgetful(function):
    """Each timed call must do the work again, so empty the package's caches of results first."""

    def call():
        clear_cache()
        return function()

    return call


def kernel_share(function):
    """The share of a sweep's time in compiled kernels, with no overlap of host and device.

    Each kernel's clock starts once its arguments are on the device, and stops when it has ended.
    """
    from jaxqse.sweeps import _executor

    inside = []

    def clocked(*settings, build=_executor.on_devices, **options):
        def call(*arguments):
            result, seconds = once(build(*settings, **options), *jax.block_until_ready(arguments))
            inside.append(seconds)
            return result

        return call

    shares = []
    with mock.patch.object(_executor, "on_devices", clocked):
        for _ in range(5):
            inside.clear()
            seconds = once(function)[1]
            shares.append(sum(inside) / seconds)
    return float(np.median(shares))


@partial(jax.jit, static_argnums=(1, 2))
def random_numbers(key, task, shots):
    """A uniform for each state shot; for an amplitude also two normals and two gamma variates."""
    numbers = [jax.random.uniform(key, (shots,))]
    if task == "amplitude":
        numbers += [jax.random.normal(key, (2, shots)), jax.random.gamma(key, 4.0, (2, shots))]
    return numbers


def random_limit(seconds, noise):
    """A simulation's limit is to draw its random numbers, which takes longer than to write them."""
    return {
        "limit": f"{noise:.2g} s of random numbers",
        "over the limit": f"{seconds / noise:.3g}x",
    }


def sweep_rows(label, task, dims, queries, quick):
    points, sweep = len(dims) * len(queries), forgetful(partial(optimal_sweep, task, dims, queries))
    (observed, exact), first = once(sweep)
    agree(np.median(np.divide(observed, exact)), 1.0, 0.03)
    seconds = steady(sweep, budget=0.2 if quick else 2)
    case = f"{label}: {task} sweep, {points} points of 1e4 shots"
    notes = {} if quick else {"kernel_share": round(kernel_share(sweep), 3)}
    noise = steady(random_numbers, jax.random.key(0), task, points * SHOTS, budget=0.2)
    yield Row(
        case, seconds, "its random numbers", noise, compile_seconds=first - seconds,
        target_ratio=1 / STATE_TARGET if task == "state" else None,
        notes=random_limit(seconds, noise) | notes,
    )  # fmt: skip


def interval_rows():
    probe, state = qse.Probe.optimal(4, 1000), np.array([0.6, 0, 0, 0.8])
    good = np.array([True, True, False, False])
    result = qse.estimate_amplitude(jax.random.key(0), state, good, probe, 1000)
    result.interval(0.9)  # compiles
    yield Row("interval(0.95), the first call", once(result.interval, 0.95)[1])
    yield Row("E: interval(0.95), called again", steady(result.interval, 0.95, budget=0.2))


def run_grid(dims, queries, methods, shots):
    with tempfile.TemporaryDirectory() as folder:
        result = qse.sweep(dims, queries, methods, shots=shots, out=Path(folder, "sweep.csv"))
    if result.failures:
        raise RuntimeError(result.failures[0]["error"])
    return [row["mean_infidelity"] / row["expected_infidelity"] for row in result.rows]


def run(quick):
    yield from sweep_rows("A", "state", [16] if quick else [2, 4, 8, 16], QUERIES, quick)
    yield from interval_rows()
    if quick:
        return
    yield from sweep_rows("B", "amplitude", [4, 16], QUERIES[::3], quick)

    dims, queries = [2, 3, 4, 8, 16], np.geomspace(10, 1e5, 10).round().astype(int).tolist()
    ratios, seconds, peak = cold(run_grid, dims, queries, ["analytic", "optimal"], 10**4)
    agree(np.median(ratios), 1.0, 0.03)
    yield Row(
        f"{len(ratios)} points of 1e4 shots, d ≤ 16, n ≤ 1e5, in a new process",
        seconds,
        target_seconds=60,
        peak_bytes=peak,
    )

    # Only the memory is compared here. The wait for one point is in `bench_startup`.
    peaks = []
    for shots in (10**7, 10**8):
        ratios, seconds, peak = cold(run_grid, 8, 1000, "optimal", shots)
        agree(ratios, 1.0, 0.005)
        peaks.append(peak)
    notes = {"memory over that of 1e7 shots": round(peak / peaks[0], 3)}
    yield Row(
        "one point of 1e8 shots", seconds, peak_bytes=peak, target_bytes=1.2 * peaks[0], notes=notes
    )
