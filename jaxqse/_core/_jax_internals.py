"""All that rests on parts of JAX that have no stable name. Look here first when JAX changes."""

from contextlib import AbstractContextManager
from typing import Any

import jax
from jax._src import distributed, xla_bridge


def untraced() -> AbstractContextManager[Any]:
    """Run a block on concrete values as if no caller's `jit` were tracing.

    Unlike `jax.ensure_compile_time_eval`, this lets the block compile kernels of its own whole.
    """
    return jax.core.eval_context()


def backend_has_started() -> bool:
    """Whether JAX has chosen its devices. Any public way to ask would make it choose."""
    return xla_bridge.backends_are_initialized()


def cluster_store() -> Any:
    """The key-value store that the processes of `jax.distributed` share."""
    return distributed.global_state.client
