"""`combine`: its time at d = 64, and that the time is linear in the runs."""

import jax
import numpy as np

import jaxqse as qse
from benchmarks.harness import Row, once, steady

TARGET_SECONDS = 1  # for 1e4 runs at d = 64
LINEAR = 0.9  # the time for each run may barely grow when the runs grow tenfold


def estimate(states, probe):
    combined = qse.combine(states, probe)
    return combined.state, combined.radius()


def run(quick):
    d, n, sizes = (4, 200, [1000]) if quick else (64, 10**5, [10**4, 10**5])
    probe, truth = qse.Probe.optimal(d, n), np.full(d, d**-0.5)
    each_run = None
    for runs in sizes:
        states = qse.estimate_state(jax.random.key(0), truth, probe, runs).states
        (state, radius), first = once(estimate, states, probe)
        error = float(np.sqrt(1 - abs(np.vdot(state, truth)) ** 2))
        if not error < 2 * radius:
            raise RuntimeError(f"the estimate is off by {error:.3g}, with a radius of {radius:.3g}")
        seconds = steady(estimate, states, probe, budget=0.2 if quick else 1)
        row = Row(f"combine with its radius, d={d}, {runs:,} runs", seconds, compile_seconds=first)
        if each_run is None:
            row.target_seconds, each_run = TARGET_SECONDS, seconds / runs
        else:
            row.peer, row.peer_seconds = "linear growth", each_run * runs
            row.target_ratio = LINEAR
        yield row
