"""Check the three engines against each other on JAX's default device, and print headline ratios.

The exit status is 1 if the engines disagree.
"""

import argparse
import sys

import jax
import numpy as np

import jaxqse as qse
from benchmarks import bench_irreps, bench_likelihood, bench_network, bench_sampler
from benchmarks.__main__ import describe
from jaxqse._core._devices import best_precision

SIZES = [(2, 16), (3, 12), (4, 16)]
TOLERANCES = {"float32": 1e-3, "float64": 1e-9}  # relative to the largest likelihood


def disagreement(d, n):
    """The largest difference from the Jacobi engine, on outcomes both near U and far from it."""
    keys, probe = jax.random.split(jax.random.key(0), 3), qse.Probe.analytic(d, n)
    U = qse.haar_unitary(keys[0], d)
    V = np.concatenate([qse.measure(keys[1], U, probe, 32), qse.haar_unitary(keys[2], d, 32)])
    first, *others = (qse.likelihood(probe, U, V, name) for name in ("jacobi", "irreps", "network"))
    return float(np.abs(np.array(others) - first).max() / first.max())


def headline_rows():
    yield bench_sampler.estimates(16, 10**4, 10**5)
    yield bench_likelihood.compare(2, 10, 30, 10**6)
    yield next(bench_irreps.matrix_rows("generators + eigh", (10, 2, 0)))
    yield next(bench_network.against_peers(2, 64, 256, quick=False))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device_check", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case, and no ratios")
    quick = parser.parse_args().quick
    device, sound = jax.devices()[0], True
    print(f"JAX {jax.__version__} on {device.device_kind} ({device.platform})")
    for precision in dict.fromkeys([best_precision()] + ["float32"] * (not quick)):
        with jax.enable_x64(precision == "float64"):
            for d, n in [(2, 4)] if quick else SIZES:
                error = disagreement(d, n)
                sound &= (agreed := error <= TOLERANCES[precision])
                verdict = "agree" if agreed else "DISAGREE"
                print(f"  {precision}, d = {d}, n = {n}: the engines {verdict}, to {error:.1e}")
    if best_precision() != "float64":
        print("The headline ratios are in float64, which this device lacks.")
    elif not quick:
        print("Ratios are the peer's time over ours. The NumPy peers run on the host.")
        jax.config.update("jax_enable_x64", True)
        for row in headline_rows():
            print(" ", describe(row), flush=True)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
