"""The machine's limit for a kernel, measured in the same run as the kernel."""

from functools import cache

import jax
import jax.numpy as jnp

from benchmarks.harness import once

PEAK_SIZE = 768  # large enough for a matrix product to reach its full rate


def fastest(function, *arguments):
    """The least time of several calls, since a passing load must not make a limit look near."""
    return min(once(function, *arguments)[1] for _ in range(8))


@cache
def peak_rate():
    """Real float64 operations a second, in one large matrix product."""
    A = jnp.ones((PEAK_SIZE, PEAK_SIZE))
    return 2 * PEAK_SIZE**3 / fastest(jax.jit(jnp.matmul), A, A)


def limit_notes(seconds, output, flops, each=1):
    """The longer of two times, and how many times that a call of `seconds` takes.

    One is to fill a new array like `output`, and the other to do `flops` at the peak rate. The
    limit is shown for each of `each` items.
    """
    fill = jax.jit(lambda x: jnp.full(output.shape, x, output.dtype))
    limit, cause = max(
        (fastest(fill, 1.0), "to write the output"),
        (flops / peak_rate(), f"of arithmetic at {peak_rate() / 1e9:.0f} GFLOP/s"),
    )
    return {"limit": f"{limit / each:.2g} s {cause}", "over the limit": f"{seconds / limit:.2g}x"}
