"""Building the law, and drawing estimates against the cost of their random numbers."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqse as qse
from benchmarks.harness import Row, agree, cold, compiled, once, steady

KEY = jax.random.key(0)


def build_law(kind, d, n):
    probe = getattr(qse.Probe, kind)(d, n)
    agree(qse.error_distribution(probe).mean(), probe.infidelity(), 1e-6)


def build_probe(d, n):
    return qse.Probe.optimal(d, n).L


def estimates(d, n, shots, dtype=np.complex128, label="estimates"):
    """The public call, checks included, beside `jax.random.normal` of the same shape."""
    state = np.full(d, d**-0.5, dtype)
    probe = qse.Probe.analytic(d, n)
    law = qse.error_distribution
    _, setup = once(lambda: law(probe).knots)

    def draw(key):
        return qse.estimate_state(key, state, probe, shots)

    _, compile_seconds, peak = compiled(draw, KEY)
    below = np.mean(np.asarray(draw(KEY).infidelities) <= float(law(probe).quantile(0.5)))
    agree(below, 0.5, 5 / shots**0.5)
    normals = jax.jit(lambda key: jax.random.normal(key, (shots, d), dtype))
    return Row(
        f"{label}, d = {d}, n = {n:.0e}, {shots:.0e} shots, {jnp.dtype(dtype).name}",
        steady(draw, KEY),
        "complex normals",
        steady(normals, KEY),
        target_ratio=0.5,
        setup_seconds=setup,
        compile_seconds=compile_seconds,
        peak_bytes=peak,
    )


def run(quick):
    if quick:
        yield estimates(2, 10**3, 10**4)
        return
    for kind in ("analytic", "optimal"):
        for d, n in [(2, 10**5), (1024, 10**7)]:
            _, seconds, peak = cold(build_law, kind, d, n)
            yield Row(
                f"probe and law, {kind}, d = {d}, n = {n:.0e}",
                seconds,
                target_seconds=10,
                peak_bytes=peak,
            )
    for d in (2, 3):
        L, seconds, peak = cold(build_probe, d, 2 * (d - 1) * 10**6)
        yield Row(
            f"Probe.optimal, d = {d}, L = {L:.0e}", seconds, target_seconds=10, peak_bytes=peak
        )
    for dtype in (np.complex128, np.complex64):
        for d, n, shots in [(2, 10**5, 10**6), (16, 10**4, 10**5), (1024, 10**7, 2000)]:
            yield estimates(d, n, shots, dtype)

    base = {"d": 8, "n": 10**5, "shots": 10**5}
    yield (first := estimates(**base, label="growth"))
    for name, size in base.items():
        row = estimates(**base | {name: 10 * size}, label="growth")
        row.notes = {
            f"10x {name}: time": f"{row.seconds / first.seconds:.2f}x",
            "memory": f"{row.peak_bytes / first.peak_bytes:.2f}x",
        }
        yield row
