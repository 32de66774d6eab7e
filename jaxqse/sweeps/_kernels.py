"""What a sweep runs on a device: drawing blocks of shots, and counting them in bins.

Block b of a point is drawn from `fold_in(key, b)`. So the draws do not depend on how the blocks are
divided among chunks, devices and processes.
"""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqse.baselines._method import ErrorSampler

# A bin holds the errors that agree to 13 binary places, from 2⁻⁶⁴ to 1.
_DROPPED_BITS = 23 - 13
_FIRST_BIN = (127 - 64) << 13
BINS = (64 << 13) + 1

_DEALT = PartitionSpec(None, "work")


def deal(slots: int, values: list[Any]) -> Any:
    """Deal pytrees to the devices in turn, as (slots, devices, ...). The last fills the rest."""
    mesh = _local_mesh()

    def stack(*leaves: Any) -> np.ndarray:
        padded = np.array(leaves + leaves[-1:] * (slots * mesh.size - len(leaves)))
        return padded.reshape(slots, mesh.size, *padded.shape[1:])

    return jax.device_put(jax.tree.map(stack, *values), NamedSharding(mesh, _DEALT))


@cache
def on_devices(make: Callable[..., Any], *static: Hashable, donate: bool = False) -> Any:
    """Compile `make(*static)`, a function of one device's slots, for arrays that were dealt."""
    function = make(*static)

    def own(*dealt: Any) -> Any:
        results = function(*jax.tree.map(lambda x: x[:, 0], dealt))
        return jax.tree.map(lambda x: x[:, None], results)

    options: dict[str, Any] = {"mesh": _local_mesh(), "in_specs": _DEALT, "out_specs": _DEALT}
    return jax.jit(jax.shard_map(own, **options, check_vma=False), donate_argnums=(0,) * donate)


def slot_drawer(kind: ErrorSampler, accelerator: bool) -> Callable[..., tuple[Array, Array]]:
    """`draw_blocks` for each slot: all at once on an accelerator; on a CPU, the filled in turn."""

    def one(words: Array, parameters: Any, blocks: Array, sizes: Array) -> tuple[Array, Array]:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return draw_blocks(kind._replace(parameters=parameters), key, blocks, sizes)

    def in_turn(*slots: Any) -> tuple[Array, Array]:
        def fill(k: Any, results: Any) -> Any:
            # XLA would fuse this slice into every look-up of a table, and take twice as long.
            found = one(*lax.optimization_barrier(jax.tree.map(lambda x: x[k], slots)))
            return jax.tree.map(lambda x, own: x.at[k].set(own), results, found)

        count, blocks = (sizes := slots[-1]).shape
        bins = jnp.full((count, blocks * kind.block), BINS, jnp.int32)
        empty = bins, jnp.zeros((count, blocks, 3), float)
        if count == 1:  # a loop would copy the slot's table
            return fill(0, empty)
        return lax.fori_loop(0, jnp.count_nonzero(sizes[:, 0]), fill, empty)

    return jax.vmap(one) if accelerator else in_turn


def draw_blocks(
    sampler: ErrorSampler, key: Array, blocks: Array, sizes: Array
) -> tuple[Array, Array]:
    """Draw the first `sizes` shots of each of the numbered `blocks`, on the device.

    Returns each shot's bin, which is `BINS` for a shot not taken, and each block's size, mean and
    squared deviations.
    """

    def draw(number: Array) -> Array:
        own = jax.random.fold_in(key, number)
        return sampler.draw(*sampler.static, own, *sampler.parameters, (sampler.block,))

    errors = jax.vmap(draw)(blocks)
    live = jnp.arange(sampler.block, dtype=sizes.dtype) < sizes[:, None]
    means = jnp.where(live, errors, 0).sum(1) / jnp.maximum(sizes, 1).astype(errors.dtype)
    squares = jnp.square(jnp.where(live, errors - means[:, None], 0)).sum(1)
    # The bits of a positive float rise with it, so their top part is a logarithmic bin.
    bits = lax.bitcast_convert_type(errors.astype(jnp.float32), jnp.int32)
    bins = ((bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS) - _FIRST_BIN
    bins = jnp.where(live, jnp.clip(bins, 0, BINS - 1), BINS)
    return bins.ravel(), jnp.stack([sizes.astype(errors.dtype), means, squares], axis=1)


def counter(accelerator: bool) -> Callable[[Array, Array], Array]:
    """A function that adds the bins of a device's one slot to its histogram.

    An accelerator makes updates to one address in turn, and most of a discrete method's shots can
    fall in one bin. So it makes one update for each bin. A CPU is quickest shot by shot.
    """

    def add(histogram: Array, bins: Array) -> Array:
        places, counts = runs(bins[0]) if accelerator else (bins[0], 1)
        return histogram[0].at[places].add(counts, mode="drop", unique_indices=accelerator)[None]

    return add


def runs(bins: Array) -> tuple[Array, Array]:
    """Each distinct bin and its count. The other entries get distinct places past the last bin."""
    ordered, index = jnp.sort(bins), jnp.arange(len(bins), dtype=bins.dtype)
    starts = jnp.diff(ordered, prepend=-1) != 0
    ends = jnp.append(starts[1:], True)
    counts = index + 1 - lax.cummax(jnp.where(starts, index, 0))
    return jnp.where(ends, ordered, BINS + 1 + index), counts


@cache
def _local_mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("work",))
