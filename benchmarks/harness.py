"""Timing, memory and the rows of the report.

A suite is a module `bench_NAME.py` whose `run(quick)` yields `Row`s. It checks each result against
the peer's with `agree` before it times either.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import jax
import numpy as np


@dataclass
class Row:
    """One comparison. Times are in seconds; `ratio` is the peer's time over ours."""

    case: str
    seconds: float  # steady state
    peer: str | None = None
    peer_seconds: float | None = None
    target_ratio: float | None = None  # the least acceptable ratio
    target_seconds: float | None = None  # the most acceptable `seconds`
    setup_seconds: float | None = None
    compile_seconds: float | None = None
    peak_bytes: int | None = None
    target_bytes: float | None = None  # the most acceptable `peak_bytes`
    notes: dict = field(default_factory=dict)
    holds: bool | None = None  # whether a target on the figures in `notes` is met
    failure: str | None = None  # why there is no result

    @property
    def ratio(self):
        return None if self.peer_seconds is None else self.peer_seconds / self.seconds

    @property
    def met(self):
        """Whether every target holds; None where the row has none."""
        checks = [] if self.holds is None else [bool(self.holds)]
        if self.target_ratio is not None and self.ratio is not None:
            checks.append(self.ratio >= self.target_ratio)
        if self.target_seconds is not None:
            checks.append(self.seconds <= self.target_seconds)
        if self.target_bytes is not None:
            checks.append(self.peak_bytes <= self.target_bytes)
        return all(checks) if checks else None


def once(function, *arguments):
    """The result of one call, and its wall time."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - start


def steady(function, *arguments, budget=1.0):
    """The median wall time after a warm-up: three calls or more, for about `budget` seconds."""
    once(function, *arguments)
    times = []
    while len(times) < 3 or (sum(times) < budget and len(times) < 200):
        times.append(once(function, *arguments)[1])
    return float(np.median(times))


def compiled(function, *arguments):
    """The jitted function, its time to trace and compile, and the bytes that XLA plans for it."""
    executable, seconds = once(lambda: jax.jit(function).lower(*arguments).compile())
    plan = executable.memory_analysis()
    peak = plan.temp_size_in_bytes + plan.output_size_in_bytes + plan.argument_size_in_bytes
    return executable, seconds, int(peak)


def agree(ours, theirs, tolerance):
    """Stop unless the two results agree, relative to the peer's largest entry."""
    error = np.abs(np.asarray(ours) - np.asarray(theirs)).max() / np.abs(theirs).max()
    if not error <= tolerance:
        raise RuntimeError(f"results differ from the peer's by {error:.3g} > {tolerance:g}")


def best_blas(function, *arguments, budget=1.0):
    """`steady` for a NumPy peer, on one BLAS thread and on all, whichever is faster."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        single = steady(function, *arguments, budget=budget)
    return min(single, steady(function, *arguments, budget=budget))


def cold(function, *arguments):
    """Call a module-level function in a new process: its result, wall time and peak RSS."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, function, arguments).result()


def peak_rss():
    """This process's peak resident memory, in bytes."""
    if sys.platform == "linux":  # ru_maxrss would include the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) * 1024 for line in status if "VmHWM" in line)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(function, arguments):
    jax.config.update("jax_enable_x64", True)
    return *once(function, *arguments), peak_rss()
