"""The sequential protocol's simulation, beside `bootstrap`, and how its time grows with n."""

import jax

import jaxqse as qse
from benchmarks.harness import Row, agree, once


def simulated(d, n, count):
    gates = qse.haar_unitary(jax.random.key(0), d, count)
    schedule = qse.sequential.Schedule(d, n)
    mean = qse.sequential.simulate(jax.random.key(1), gates, schedule).infidelities.mean()
    agree(mean, schedule.infidelity(), 0.3)


def bootstrap(d, n, count):
    qse.sweep(d, n, "bootstrap", shots=count)


def run(quick):
    d, n, count = (2, 10**4, 1000) if quick else (16, 10**6, 1000)
    first, seconds = (once(simulated, d, n, count)[1] for _ in range(2))
    row = Row(f"{count:,} sequential runs, d={d} n={n:,}", seconds, compile_seconds=first - seconds)
    if not quick:
        row.peer_seconds = [once(bootstrap, d, n, count)[1] for _ in range(2)][1]
        row.peer, row.target_ratio = "bootstrap", 1 / 3
    yield row
    # Time that grows like log n is at most doubled by squaring n.
    longer = once(simulated, d, n * n, count)[1]
    yield Row(f"the same at n={n * n:,}", longer, f"n={n:,}", seconds, target_ratio=1 / 2.5)
