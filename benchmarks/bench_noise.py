"""Noise: the two means from a cold start, the whole law, and noisy shots against clean ones."""

import jax
import numpy as np

import jaxqse as qse
from benchmarks.harness import Row, agree, cold, once, steady


def run(quick):
    yield from laws(quick)
    yield from shots(quick)
    if not quick:
        yield from means()


def laws(quick):
    d, n, p = 8, 1000, 1e-3
    law_error(d, n, 2 * p)  # another strength, as a law is remembered
    error, seconds = once(law_error, d, n, p)
    agree(1 + error, 1, 1e-8)
    yield Row(f"noisy law, d={d} n={n} p={p:g}", seconds, target_seconds=1)
    for d, n, p in [] if quick else [(2, 2000, 1e-3), (64, 10**5, 1e-5), (8, 20_000, 1e-4)]:
        error, seconds, peak = cold(law_error, d, n, p)
        agree(1 + error, 1, 1e-8)
        case = f"noisy law, d={d} n={n} p={p:g}, cold"
        yield Row(case, seconds, peak_bytes=peak, target_seconds=20, target_bytes=2e9)


def law_error(d, n, p):
    """The relative distance of the law's mean from the closed form's."""
    probe, noise = qse.Probe.analytic(d, n), qse.Channel.depolarizing(d, p)
    mean = qse.error_distribution(probe, noise).mean()
    return float(mean) / float(qse.noisy_performance(probe, noise).infidelity) - 1


def shots(quick):
    key, count = jax.random.key(0), 10**4 if quick else 10**5
    for d, n, p in [(8, 1000, 1e-3)] + [(2, 2000, 1e-3), (64, 10**5, 1e-5)] * (not quick):
        probe, noise = qse.Probe.analytic(d, n), qse.Channel.depolarizing(d, p)
        arguments, budget = (key, np.ones(d) / d**0.5, probe, count), 0.2 if quick else 1
        clean = steady(qse.estimate_state, *arguments, budget=budget)
        noisy = steady(qse.estimate_state, *arguments, None, noise, budget=budget)
        case = f"{count:,} noisy shots, d={d} n={n} p={p:g}"
        yield Row(case, noisy, "clean shots", clean, target_ratio=1 / 1.5)


def means():
    for d, n in [(2, 64), (3, 18)]:
        closed, closed_seconds, closed_peak = cold(figures, d, n, False)
        network, seconds, peak = cold(figures, d, n, True)
        agree(closed, network, 1e-11)
        targets = {"target_seconds": 120, "target_bytes": 4e9}
        case = f"depolarizing noise, d={d} n={n}"
        yield Row(f"{case}, closed form", closed_seconds, peak_bytes=closed_peak, **targets)
        yield Row(f"{case}, network for any channel", seconds, peak_bytes=peak, **targets)
    _, seconds, peak = cold(figures, 8, 4000, False)
    yield Row("depolarizing noise, d=8 n=4000, closed form", seconds, peak_bytes=peak)


def figures(d, n, network):
    # Under jit the channel is traced, so it is not recognised and takes the general route.
    function = jax.jit(qse.noisy_performance) if network else qse.noisy_performance
    result = function(qse.Probe.analytic(d, n), qse.network.depolarizing(d, 0.01))
    return float(result.conclusive), float(result.infidelity)
