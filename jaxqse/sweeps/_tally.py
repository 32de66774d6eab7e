"""Drawing a grid point's shots in chunks on every local device, and summarising them.

Shots come in blocks of `BLOCK`, and block b is drawn from `fold_in(key, b)`. So a shot does not
depend on which chunk, device or process its block falls in.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqse.baselines._method import BLOCK, Sampler

# Quantiles come from a histogram of errors rounded to 13 binary places, from 2⁻⁶⁴ to 1. Counts
# are integers, so their sum is the same in any order.
_DROPPED_BITS = 23 - 13
_FIRST_BIN = (127 - 64) << 13
BINS = (64 << 13) + 1
_SHOTS_PER_FLUSH = 2**30  # a device's counts are 32-bit


@dataclass(frozen=True)
class Tally:
    """All that is kept of some shots: two moments, and the histogram."""

    shots: int
    mean: float
    squares: float  # the sum of squared deviations from the mean
    histogram: np.ndarray

    @property
    def standard_error(self) -> float | None:
        """Of the mean; None for a single shot."""
        return math.sqrt(self.squares / (self.shots - 1) / self.shots) if self.shots > 1 else None

    def quantiles(self, levels: list[float]) -> list[float]:
        """The ⌈level · shots⌉-th smallest errors, to 1 part in 10,000."""
        ranks = [-(-round(level * 10**6) * self.shots // 10**6) for level in levels]
        bins = np.searchsorted(self.histogram.cumsum(), ranks)
        values = ((bins + _FIRST_BIN) << _DROPPED_BITS).astype(np.int32).view(np.float32)
        return [float(f"{value:.5g}") for value in np.where(bins > 0, values, 0)]

    def pack(self) -> list[Any]:
        """As JSON values, for another process."""
        bins = np.flatnonzero(self.histogram)
        return [self.shots, self.mean, self.squares, bins.tolist(), self.histogram[bins].tolist()]

    @classmethod
    def merge(cls, packed: list[list[Any]]) -> "Tally":
        """The tally of all the shots in some packed tallies."""
        histogram = np.zeros(BINS, np.int64)
        for *_, bins, counts in packed:
            histogram[np.array(bins, int)] += np.array(counts, np.int64)
        return cls(*_pool(np.array([part[:3] for part in packed])), histogram)


def tally_blocks(
    draw: Callable[..., Array],
    histogram: Array,
    key: Array,
    parameters: tuple[Array, ...],
    blocks: Array,
    sizes: Array,
    block: int = BLOCK,
) -> tuple[Array, Array]:
    """One device's work on one chunk: the first `sizes` shots of each of the numbered `blocks`.

    Returns the histogram with them added, and each block's size, mean and squared deviations.
    """
    errors = jax.vmap(lambda b: draw(jax.random.fold_in(key, b), *parameters, (block,)))(blocks)
    live = jnp.arange(block, dtype=sizes.dtype) < sizes[:, None]
    means = jnp.where(live, errors, 0).sum(1) / jnp.maximum(sizes, 1).astype(errors.dtype)
    squares = jnp.square(jnp.where(live, errors - means[:, None], 0)).sum(1)
    # The bits of a positive float rise with it, so their top part is a logarithmic bin.
    bits = jax.lax.bitcast_convert_type(errors.astype(jnp.float32), jnp.int32)
    bins = ((bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS) - _FIRST_BIN
    histogram = histogram.at[jnp.clip(bins, 0, BINS - 1)].add(live.astype(histogram.dtype))
    return histogram, jnp.stack([sizes.astype(errors.dtype), means, squares], axis=1)


def default_chunk() -> int:
    """Shots in flight at once: a CPU is fastest near its cache, an accelerator when it is full."""
    return jax.local_device_count() * (2**17 if jax.default_backend() == "cpu" else 2**22)


def draw_shots(
    key: Array,
    sampler: Sampler,
    shots: int,
    chunk: int,
    share: tuple[int, int] = (0, 1),
    advance: Callable[[float], None] = lambda fraction: None,
) -> Tally:
    """Tally part `share[0]` of `share[1]` of the shots, telling `advance` each fraction done."""
    block = sampler.block
    chunk = min(chunk, int(0.25 / sampler.seconds_per_shot))
    total = -(-shots // block)
    first, stop = (total * part // share[1] for part in (share[0], share[0] + 1))
    mesh = Mesh(np.array(jax.local_devices()), ("shots",))
    split, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["shots"], []))
    each = min(max(chunk // (block * mesh.size), 1), -(-(stop - first) // mesh.size))
    step = max(min(each, _SHOTS_PER_FLUSH // block), 1) * mesh.size
    kernel = _kernel(sampler.draw, sampler.static, block, mesh)
    key, parameters = jax.device_put((key, sampler.parameters), whole)

    moments, histogram = (0, 0.0, 0.0), np.zeros(BINS, np.int64)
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
            moments, waiting = _pool(np.vstack([moments, waiting])), launched
            advance(min(step, stop - start) / (stop - first))
        moments = _pool(np.vstack([moments, waiting]))
        histogram += np.asarray(counts).reshape(mesh.size, BINS).sum(0, dtype=np.int64)
    return Tally(*moments, histogram)


@cache
def _kernel(
    draw: Callable[..., Array], static: Any, block: int, mesh: Mesh
) -> Callable[..., tuple[Array, Array]]:
    split, whole = PartitionSpec("shots"), PartitionSpec()
    sharded = jax.shard_map(
        partial(tally_blocks, partial(draw, *static), block=block),
        mesh=mesh,
        in_specs=(split, whole, whole, split, split),
        out_specs=(split, split),
        check_vma=False,
    )
    return jax.jit(sharded, donate_argnums=0)


def _pool(groups: np.ndarray) -> tuple[int, float, float]:
    """Combine rows of (size, mean, squared deviations). Σx² − (Σx)²/n would cancel."""
    sizes, means, squares = groups.astype(np.float64).T
    mean = (sizes * means).sum() / max(sizes.sum(), 1)
    return int(sizes.sum()), float(mean), float((squares + sizes * (means - mean) ** 2).sum())
