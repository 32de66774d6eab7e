"""Peak memory over many different probes: `python -m benchmarks.law_memory [probes] [L]`."""

import sys

import jax

import jaxqse as qse
from benchmarks.harness import peak_rss

CALIBRATED = 10  # one probe in this many; a calibration takes longer than a law


def main(probes=500, L=100_000):
    jax.config.update("jax_enable_x64", True)
    for k in range(1, probes + 1):
        probe = qse.Probe.analytic(2, 4 * (L + k))
        runs = qse.estimate_state(jax.random.key(0), [0.6, 0.8], probe, shots=200)
        if k % CALIBRATED == 0:
            qse.combine(runs).radius(0.95)
        if k % max(probes // 10, 1) == 0:
            print(f"{k:5} probes: {peak_rss() / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
