"""Drawing blocks of shots on a device, counting them in bins, and summing them up on the host.

Block b of a point is drawn from `fold_in(key, b)`, and quantiles are those of the errors once each
is rounded to its bin. So a summary does not depend on how the blocks are divided among chunks,
devices and processes.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqse.baselines._method import ErrorSampler
from jaxqse.sweeps._file import QUANTILES

# A bin holds the errors that agree to 13 binary places, or 1 part in 10,000, from 2⁻⁶⁴ to 1.
_PLACES, _OCTAVES = 13, 64
_DROPPED_BITS = 23 - _PLACES  # float32 has 23 places, and the exponent 127 for 1
_FIRST_BIN = (127 - _OCTAVES) << _PLACES
BINS = (_OCTAVES << _PLACES) + 1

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


class Summary(NamedTuple):
    """What a row keeps of its shots. A single shot has no standard error."""

    mean: float
    standard_error: float | None
    quantiles: list[float]


@dataclass(frozen=True)
class Tally:
    """Some shots, as their moments and the count in each bin that has any. Tallies can be added."""

    moments: np.ndarray  # the number of shots, their mean, and the sum of squared deviations
    bins: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, moments: np.ndarray, bins: np.ndarray) -> "Tally":
        """From each shot's bin."""
        return cls(moments, *np.unique(bins[bins < BINS], return_counts=True))

    @classmethod
    def of_histogram(cls, moments: np.ndarray, histogram: np.ndarray) -> "Tally":
        """From every bin's count."""
        bins = np.flatnonzero(histogram)
        return cls(moments, bins, histogram[bins].astype(np.int64))

    def __add__(self, other: "Tally") -> "Tally":
        if not len(self.bins):
            return other
        histogram = np.zeros(BINS, np.int64)
        for part in (self, other):
            histogram[part.bins] += part.counts
        return self.of_histogram(pool(np.stack([self.moments, other.moments])), histogram)

    def summary(self) -> Summary:
        """A level's quantile is the ⌈level · shots⌉-th smallest error."""
        shots, (_, mean, squares) = int(self.counts.sum()), self.moments.tolist()
        ranks = [-(-round(level * 10**6) * shots // 10**6) for level in QUANTILES.values()]
        bins = self.bins[np.searchsorted(self.counts.cumsum(), ranks)].tolist()
        standard_error = math.sqrt(squares / (shots - 1) / shots) if shots > 1 else None
        return Summary(mean, standard_error, [_bin_centre(number) for number in bins])

    def pack(self) -> list[Any]:
        """As JSON values, for another process."""
        return [self.moments.tolist(), self.bins.tolist(), self.counts.tolist()]

    @classmethod
    def merge(cls, packed: list[list[Any]]) -> "Tally":
        """The tally of all the shots in some packed tallies."""
        return reduce(add, (cls(np.array(m), *np.array(rest, np.int64)) for m, *rest in packed))


def _bin_centre(number: int) -> float:
    exponent, mantissa = divmod(number, 1 << _PLACES)
    centre = math.ldexp(1 + mantissa / (1 << _PLACES), exponent - _OCTAVES)
    return float(f"{centre:.5g}") if number else 0.0


def pool(groups: np.ndarray) -> np.ndarray:
    """Combine rows of (size, mean, squared deviations) into one. Σx² − (Σx)²/n would cancel."""
    sizes, means, squares = np.moveaxis(groups.astype(np.float64), -1, 0)
    total = sizes.sum(-1)
    mean = (sizes * means).sum(-1) / np.maximum(total, 1)
    return np.stack([total, mean, (squares + sizes * (means - mean[..., None]) ** 2).sum(-1)], -1)
