"""Noisy performance from a cold start: the closed form, and the network that it is checked by."""

import jax

import jaxqse as qse
from benchmarks.harness import Row, agree, cold


def run(quick):
    for d, n in [(2, 8)] if quick else [(2, 64), (3, 18)]:
        closed, closed_seconds, closed_peak = cold(figures, d, n, False)
        network, seconds, peak = cold(figures, d, n, True)
        agree(closed, network, 1e-11)
        targets = {"target_seconds": 120, "target_bytes": 4e9}
        case = f"depolarizing noise, d={d} n={n}"
        yield Row(f"{case}, closed form", closed_seconds, peak_bytes=closed_peak, **targets)
        yield Row(f"{case}, network for any channel", seconds, peak_bytes=peak, **targets)
    if not quick:
        _, seconds, peak = cold(figures, 8, 4000, False)
        yield Row("depolarizing noise, d=8 n=4000, closed form", seconds, peak_bytes=peak)


def figures(d, n, network):
    # Under jit the channel is traced, so it is not recognised and takes the general route.
    function = jax.jit(qse.noisy_performance) if network else qse.noisy_performance
    result = function(qse.Probe.analytic(d, n), qse.network.depolarizing(d, 0.01))
    return float(result.conclusive), float(result.infidelity)
