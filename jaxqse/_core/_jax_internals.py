"""All that rests on parts of JAX that have no stable name. Look here first when JAX changes."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax._src import distributed, xla_bridge

_NOT_SMOOTH = re.compile(r"= (gt|ge|lt|le|floor|ceil|round|sign|abs|max|min|clamp|rem)\b")


def untraced() -> AbstractContextManager[Any]:
    """Run a block on concrete values as if no caller's `jit` were tracing.

    Unlike `jax.ensure_compile_time_eval`, this lets the block compile kernels of its own whole.
    """
    return jax.core.eval_context()


def may_have_kinks(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether a function uses an operation with a step or a kink. Its values are not needed."""
    return bool(_NOT_SMOOTH.search(str(jax.make_jaxpr(function)(argument))))


def backend_has_started() -> bool:
    """Whether JAX has chosen its devices. Any public way to ask would make it choose."""
    return xla_bridge.backends_are_initialized()


def cluster_store() -> Any:
    """The key-value store that the processes of `jax.distributed` share."""
    return distributed.global_state.client
