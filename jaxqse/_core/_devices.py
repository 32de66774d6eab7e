"""The one place that knows the device, and the loops whose shape depends on it.

A CPU likes blocks that fit its cache, and leaves a loop early for nothing. An accelerator pays for
each kernel that it launches, and must wait for the host to learn whether a loop is over. So it gets
large blocks, and loops of a fixed length. Both compute the same numbers, to rounding.

Asking about the device starts JAX's backend; importing this does not.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core._memory import memory_limit

State = TypeVar("State")

# Moving this much takes a fast card a millisecond, beside which a few hundred launches are cheap.
_ACCELERATOR_BLOCK_BYTES = 2**32

# Within `with shaped_for("gpu"):` kernels take a GPU's shape on any device, so that a CPU can test
# them. Unlike a plain variable, it is part of the key by which `jit` remembers a kernel.
shaped_for = jax.make_user_context(default_value=None)


def platform() -> str:
    """That of the device on which a new kernel will run: "cpu", "gpu", "tpu" or another."""
    chosen = shaped_for.value or jax.default_device.value or jax.default_backend()
    return getattr(chosen, "platform", chosen).lower()


def on_cpu() -> bool:
    """Whether kernels should be shaped for a CPU."""
    return platform() == "cpu"


def best_precision() -> str:
    """The name of the widest float that the default device has."""
    return "float32" if platform() in ("tpu", "metal") else "float64"


def block_size(count: int, each: float, cpu_bytes: int) -> int:
    """How many of `count` items to take at once, if each needs `each` bytes of working memory.

    `cpu_bytes` is the block that suits the caller's kernel on a CPU. The blocks come out even.
    """
    room = cpu_bytes if on_cpu() else min(_ACCELERATOR_BLOCK_BYTES, memory_limit() / 4)
    blocks = -(-count // max(int(room // each), 1))
    return -(-count // blocks) if count else 1


def map_blocks(function: Callable[[Any], Any], batch: Any, size: int) -> Any:
    """A batched function of a tree of arrays, `size` rows at a time, under `grad` too."""
    count = len(jax.tree.leaves(batch)[0])
    if count <= size:
        return function(batch)

    def blocks(x: Array) -> Array:
        return jnp.concatenate([x, x[: -count % size]]).reshape(-1, size, *x.shape[1:])

    results = lax.map(jax.checkpoint(function, prevent_cse=False), jax.tree.map(blocks, batch))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


def iterate(
    step: Callable[[Array, State], State],
    state: State,
    going: Callable[[Array, State], Array],
    most: int,
) -> State:
    """Apply state = step(k, state) for k = 0, 1, … while `going(k, state)`, at most `most` times.

    An accelerator takes all `most` turns, and those after the end change nothing. So `going` must
    stay false for a state once it is false.
    """
    if on_cpu():
        return lax.while_loop(
            lambda turn: (turn[0] < min(most, 2**31 - 1)) & going(*turn),
            lambda turn: (turn[0] + 1, step(*turn)),
            (jnp.int32(0), state),
        )[1]

    def turn(k: Array, state: State) -> State:
        return jax.tree.map(partial(jnp.where, going(k, state)), step(k, state), state)

    return lax.fori_loop(np.int32(0), np.int32(most), turn, state)
