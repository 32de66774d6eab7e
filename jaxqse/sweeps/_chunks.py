"""One grid point with many shots: drawing them a chunk at a time, on every local device."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqse._core._errors import LimitError
from jaxqse._core._memory import memory_limit, require_memory
from jaxqse.baselines._method import BYTES_PER_SHOT, ErrorSampler
from jaxqse.sweeps._tally import BINS, Tally, draw_blocks, pool

_SHOTS_PER_FLUSH = 2**30  # a device's counts are 32-bit
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**17, 2**22  # near the one's cache, and enough to fill the other
_CALL_SECONDS = 0.25  # Ctrl-C waits for two calls at most


def on_cpu() -> bool:
    """Whether the shots are drawn on a CPU, which likes small arrays and does not mind a loop."""
    return jax.default_backend() == "cpu"


def default_chunk() -> int:
    """The shots that a process holds at once."""
    return jax.local_device_count() * (_CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK)


@cache
def local_mesh() -> Mesh:
    """This process's devices, along the one axis "work"."""
    return Mesh(np.array(jax.local_devices()), ("work",))


def blocks_in_flight(sampler: ErrorSampler, chunk: int) -> int:
    """The blocks that one device may draw in a call. Heavy shots come fewer at a time."""
    block_bytes = sampler.block * sampler.bytes_per_shot
    require_memory(block_bytes, f"a block of {sampler.block} shots", "use a smaller d")
    shots = chunk / local_mesh().size
    in_memory = min(shots * BYTES_PER_SHOT, memory_limit()) / sampler.bytes_per_shot
    return max(min(int(min(shots, in_memory)) // sampler.block, blocks_in_time(sampler)), 1)


def blocks_in_time(sampler: ErrorSampler) -> int:
    """The blocks that one device draws in the time that a call may take."""
    speed = 1 if on_cpu() else _ACCELERATOR_CHUNK / _CPU_CHUNK
    return int(speed * _CALL_SECONDS / sampler.seconds_per_shot) // sampler.block


def draw_shots(
    key: Array,
    sampler: ErrorSampler,
    shots: int,
    chunk: int,
    share: tuple[int, int] = (0, 1),
    advance: Callable[[float], None] = lambda fraction: None,
) -> Tally:
    """Tally part `share[0]` of `share[1]` of the shots, telling `advance` each fraction done."""
    block, mesh = sampler.block, local_mesh()
    total = -(-shots // block)
    if total > 2**32:
        raise LimitError(f"it takes at most {2**32 * block:,} shots; use fewer")
    first, stop = (total * part // share[1] for part in (share[0], share[0] + 1))
    split, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["work"], []))
    each = min(blocks_in_flight(sampler, chunk), -(-(stop - first) // mesh.size))
    step = max(min(each, _SHOTS_PER_FLUSH // block), 1) * mesh.size
    kernel = _kernel(sampler.kind(), mesh)
    key, parameters = jax.device_put((key, sampler.parameters), whole)

    moments, histogram = np.zeros(3), np.zeros(BINS, np.int64)
    span = step * (_SHOTS_PER_FLUSH // block * mesh.size // step)
    for low in range(first, stop, span):
        counts = jax.device_put(np.zeros(mesh.size * BINS, np.int32), split)
        waiting: Any = np.zeros((0, 3))
        for start in range(low, min(low + span, stop), step):
            blocks = np.arange(start, start + step, dtype=np.int64)
            sizes = np.clip(min(shots, stop * block) - blocks * block, 0, block)
            work = jax.device_put((blocks.astype(np.uint32), sizes.astype(np.int32)), split)
            counts, launched = kernel(counts, key, parameters, *work)
            # Reading one chunk behind keeps the devices busy, and the queue from growing.
            moments, waiting = pool(np.vstack([moments, waiting])), launched
            advance(min(step, stop - start) / (stop - first))
        moments = pool(np.vstack([moments, waiting]))
        histogram += np.asarray(counts).reshape(mesh.size, BINS).sum(0, dtype=np.int64)
    return Tally(int(moments[0]), float(moments[1]), float(moments[2]), histogram)


def tally_chunk(
    kind: ErrorSampler,
    add: Callable[[Array, Array], Array],
    histogram: Array,
    key: Array,
    parameters: tuple[Any, ...],
    blocks: Array,
    sizes: Array,
) -> tuple[Array, Array]:
    """One device's work on a chunk: the histogram with its shots added, and its blocks' moments."""
    bins, moments = draw_blocks(kind._replace(parameters=parameters), key, blocks, sizes)
    return add(histogram, bins), moments


def add_each(histogram: Array, bins: Array) -> Array:
    """Count the shots one by one, which is quickest on a CPU."""
    return histogram.at[bins].add(1, mode="drop")


def add_runs(histogram: Array, bins: Array) -> Array:
    """Count the shots with one update for each bin.

    An accelerator makes updates to one address in turn, and most of a discrete method's shots can
    fall in one bin.
    """
    places, counts = runs(bins)
    return histogram.at[places].add(counts, mode="drop", unique_indices=True)


def runs(bins: Array) -> tuple[Array, Array]:
    """Each distinct bin and its count. The other entries get distinct places past the last bin."""
    ordered, index = jnp.sort(bins), jnp.arange(len(bins), dtype=bins.dtype)
    starts = jnp.diff(ordered, prepend=-1) != 0
    ends = jnp.append(starts[1:], True)
    counts = index + 1 - lax.cummax(jnp.where(starts, index, 0))
    return jnp.where(ends, ordered, BINS + 1 + index), counts


@cache
def _kernel(kind: ErrorSampler, mesh: Mesh) -> Callable[..., tuple[Array, Array]]:
    split, whole = PartitionSpec("work"), PartitionSpec()
    sharded = jax.shard_map(
        partial(tally_chunk, kind, add_each if on_cpu() else add_runs),
        mesh=mesh,
        in_specs=(split, whole, whole, split, split),
        out_specs=(split, split),
        check_vma=False,
    )
    return jax.jit(sharded, donate_argnums=0)
