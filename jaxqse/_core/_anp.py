"""Any NumPy: `anp.sin(x)` is JAX's sine if x is a JAX array, traced or not, and else NumPy's.

So one kernel serves the host, where nothing compiles, and a JAX transformation. Every function that
the two libraries share is here. One that makes an array takes `like=`, an array to follow. The
functions below stand for what the two do differently.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_HOST_TYPES = frozenset({np.ndarray, np.float64, float, int})  # quicker than `isinstance`


def is_jax(*values: Any) -> bool:
    """Whether any of these, or any entry of a list or tuple among them, is a JAX array."""
    for value in values:
        if type(value) not in _HOST_TYPES and (
            is_jax(*value) if isinstance(value, list | tuple) else isinstance(value, jax.Array)
        ):
            return True
    return False


def _either(on_host: Callable[..., Any], in_jax: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any, like: Any = None, **options: Any) -> Any:
        chosen = in_jax if (is_jax(*arguments) if like is None else is_jax(like)) else on_host
        return chosen(*arguments, **options)

    return function


def _shared(name: str) -> Callable[..., Any]:
    return _either(*map(operator.attrgetter(name), (np, jnp)))


def __getattr__(name: str) -> Callable[..., Any]:
    if name.startswith("_"):
        raise AttributeError(name)
    return globals().setdefault(name, _shared(name))


norm, eigvalsh = _shared("linalg.norm"), _shared("linalg.eigvalsh")
rfft, irfft = _shared("fft.rfft"), _shared("fft.irfft")
matmul = _either(np.matmul, functools.partial(jnp.matmul, precision="highest"))
rsqrt = _either(lambda x: 1 / np.sqrt(x), lax.rsqrt)
cummax = _either(np.maximum.accumulate, lax.cummax)


def fixed(values: Any) -> Any:
    """A tree of arrays, with no derivative."""
    return lax.stop_gradient(values) if is_jax(jax.tree.leaves(values)) else values


def take(array: Any, index: Any, axis: int = 0) -> Any:
    """`np.take`, for indices that are known to be in range."""
    if not is_jax(array, index):
        return array.take(index, axis)
    where = (slice(None),) * axis + (index,)
    return jnp.asarray(array).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def jit(kernel: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, but a call with no JAX array runs as it is."""
    compiled = jax.jit(kernel, **options)

    @functools.wraps(kernel)
    def either(*arguments: Any) -> Any:
        return (compiled if is_jax(jax.tree.leaves(arguments)) else kernel)(*arguments)

    return either


def fold(step: Callable[[Any, Any], Any], state: Any, items: np.ndarray, unrolled: int = 0) -> Any:
    """Apply state = step(state, item) for each item: in JAX as one loop, unless they are few."""
    if is_jax(state) and len(items) > unrolled:
        return lax.scan(lambda state, item: (step(state, item), None), state, items)[0]
    return functools.reduce(step, items, state)


def in_blocks(function: Callable[..., Any], size: int, *arrays: Any) -> Any:
    """A function of rows, with a last axis for them. NumPy keeps `size` at a time in cache."""
    if is_jax(arrays):
        return function(*arrays)
    starts = range(0, len(arrays[0]), size)
    return np.concatenate([function(*(x[k : k + size] for x in arrays)) for k in starts], axis=-1)
