"""Leaving a user's arrays on the devices where they are."""

from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxqse._core._jax_internals import untraced
from jaxqse._core._tracing import is_traced, known


def is_placed(value: Any) -> bool:
    """Whether `value` is an array on an accelerator, or on devices that the user chose.

    Any other concrete array is in the host's memory, where NumPy reads it without a copy.
    """
    if not isinstance(value, jax.Array) or is_traced(value):
        return False
    return value.committed or next(iter(value.devices())).platform != "cpu"


def shardable(array: jax.Array) -> jax.Array:
    """The same buffers, with leave for XLA to choose how a kernel's results are divided.

    On a mesh with explicit axes, every gather and reshape would have to say that itself.
    """
    sharding = array.sharding
    if not isinstance(sharding, NamedSharding) or AxisType.Explicit not in sharding.mesh.axis_types:
        return array
    mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    return jax.device_put(array, NamedSharding(mesh, sharding.spec))


def where_it_is(value: Any) -> Any:
    """A user's numbers as an array: JAX's if they are placed or traced, and else NumPy's."""
    return shardable(value) if is_placed(value) else known(value)


def together(*values: Any) -> tuple[Any, ...]:
    """The arguments of one kernel. Any array on other devices than the largest is copied to its."""
    placed = _chosen(values)
    if len({_devices(leaf) for leaf in placed}) < 2:
        return values
    largest = max(placed, key=lambda leaf: leaf.size)
    home = _home(largest)

    def moved(leaf: Any) -> Any:
        apart = is_placed(leaf) and _devices(leaf) != _devices(largest)
        return jax.device_put(leaf, home) if apart else leaf

    return jax.tree.map(moved, values)


def beside(result: Any, source: Any, batch_axes: int = 0) -> Any:
    """What the host computed, on the devices that the user chose for its source, if any.

    The first `batch_axes` axes, which the two share, are divided among the devices alike.
    """
    chosen = _chosen(source)
    if not chosen or is_traced(result):
        return result
    return jax.device_put(result, _home(chosen[0], batch_axes))


def stored(value: Any, like: jax.Array, dtype: Any = None) -> jax.Array:
    """A kernel's result as a JAX array, in the dtype of `like` or else this one.

    One from the host is copied to the devices of `like`, and stays concrete under a caller's `jit`.
    """
    dtype = jax.dtypes.canonicalize_dtype(like.dtype if dtype is None else dtype)
    if isinstance(value, jax.Array):
        return value.astype(dtype)
    with untraced():
        return jax.device_put(np.array(value, dtype), home_of(like))


def home_of(array: Any) -> Any:
    """The devices that the user chose for an array, each to hold all of another; or None."""
    return _home(shardable(array)) if _chosen(array) else None


def _chosen(values: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(values) if is_placed(leaf) and leaf.committed]


def _home(array: jax.Array, batch_axes: int = 0) -> Any:
    home = array.sharding
    if isinstance(home, NamedSharding):
        return NamedSharding(home.mesh, PartitionSpec(*home.spec[:batch_axes]))
    return home


def _devices(array: jax.Array) -> tuple[Any, ...]:
    sharding = array.sharding
    return tuple(
        sharding.mesh.devices.flat if isinstance(sharding, NamedSharding) else array.devices()
    )
