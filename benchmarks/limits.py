"""The machine's limit for a kernel, measured in the same run as the kernel."""

from functools import cache, partial

import jax
import jax.numpy as jnp

from benchmarks.harness import once
from jaxqse._core._devices import on_cpu

# The side of a matrix whose product runs at full rate, and the length of an array past any cache.
CPU_SIZES, ACCELERATOR_SIZES = (768, 2**25), (8192, 2**28)


def fastest(function, *arguments):
    """The least time of several calls, since a passing load must not make a limit look near."""
    return min(once(function, *arguments)[1] for _ in range(8))


def sizes():
    return CPU_SIZES if on_cpu() else ACCELERATOR_SIZES


@cache
def peak_rate(precision="float64"):
    """Real operations a second, in one large product of random matrices."""
    A = jax.random.normal(jax.random.key(0), 2 * sizes()[:1], precision)
    return 2 * len(A) ** 3 / fastest(jax.jit(partial(jnp.matmul, precision="highest")), A, A)


@cache
def copy_rate():
    """Bytes read and written a second, in one pass over a large array."""
    x = jnp.ones(sizes()[1], "float32")
    return 2 * x.nbytes / fastest(jax.jit(jnp.negative), x)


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
