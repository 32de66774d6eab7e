"""Many grid points with few shots each: drawing and summarising them in one call.

A call holds every shot of its points, so it finds their quantiles by sorting, with no histogram.
Only a few numbers for each point return to the host.
"""

from collections import deque
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxqse.baselines._method import ErrorSampler
from jaxqse.sweeps._chunks import blocks_in_flight, blocks_in_time, local_mesh, on_cpu
from jaxqse.sweeps._tally import Summary, draw_blocks, pool, quantile_ranks, summarise

_CPU_SLOTS, _ACCELERATOR_SLOTS = 16, 256  # the points of one device in one call
_PARAMETER_BYTES = 2**23  # likewise, so that points with large tables travel alone
_DEALT = PartitionSpec(None, "work")


class Job(NamedTuple):
    """A grid point's index, the two words of its key, and its sampler."""

    point: int
    key: np.ndarray
    sampler: ErrorSampler


class Shape(NamedTuple):
    """What the points of a call share.

    A device has `slots` places, of which at most `points` are filled. It draws the shots of `width`
    points at once.
    """

    kind: ErrorSampler
    shots: int
    slots: int
    points: int
    width: int
    layout: Hashable  # of the parameters


def shape_of(sampler: ErrorSampler, shots: int, chunk: int) -> Shape | None:
    """The shape of the calls that can take this point; None if it has too many shots for one."""
    blocks = -(-shots // sampler.block)
    at_once = blocks_in_flight(sampler, chunk) // blocks
    if not at_once:
        return None
    leaves, structure = jax.tree.flatten(sampler.parameters)
    arrays = [np.asarray(leaf) for leaf in leaves]
    layout = structure, tuple((array.shape, array.dtype) for array in arrays)
    room = max(_PARAMETER_BYTES // max(sum(array.nbytes for array in arrays), 1), 1)
    if on_cpu():  # which is quickest on one point at a time, and can skip the empty slots
        slots = min(room, _CPU_SLOTS)
        points = min(max(blocks_in_time(sampler) // blocks, 1), slots)
        return Shape(sampler.kind(), shots, slots, points, 1, layout)
    slots = min(room, at_once, _ACCELERATOR_SLOTS)
    return Shape(sampler.kind(), shots, slots, slots, slots, layout)


class Batcher:
    """Gathers points of one shape into calls, which run while the host prepares the next points."""

    def __init__(self) -> None:
        self._gathered: dict[Shape, list[Job]] = {}
        self._running: deque[tuple[Shape, list[Job], Any]] = deque()
        self._results: dict[int, Summary | Exception] = {}

    def add(self, shape: Shape, job: Job) -> None:
        """Take a point, and start its call if that is full."""
        self._gathered.setdefault(shape, []).append(job)
        if len(self._gathered[shape]) == shape.points * local_mesh().size:
            self._start(shape)

    def finish(self) -> dict[int, Summary | Exception]:
        """For each point taken, its summary, or the error that stopped its call."""
        for shape in list(self._gathered):
            self._start(shape)
        while self._running:
            self._collect()
        return self._results

    def _start(self, shape: Shape) -> None:
        jobs = self._gathered.pop(shape)
        try:
            self._running.append((shape, jobs, launch(shape, jobs)))
        except Exception as error:  # the runner tells a refusal from a bug
            self._results |= {job.point: error for job in jobs}
        if len(self._running) > 1:  # one call behind, so that the queue does not grow
            self._collect()

    def _collect(self) -> None:
        shape, jobs, outputs = self._running.popleft()
        try:
            moments, bins = (_in_order(np.asarray(x))[: len(jobs)] for x in outputs)
        except (RuntimeError, MemoryError) as error:
            self._results |= {job.point: error for job in jobs}
            return
        for job, (_, mean, squares), found in zip(jobs, pool(moments).tolist(), bins, strict=True):
            self._results[job.point] = summarise(shape.shots, mean, squares, found.tolist())


def launch(shape: Shape, jobs: list[Job]) -> tuple[Array, Array]:
    """Start a call. Groups of points are dealt to the devices in turn."""
    mesh, block = local_mesh(), shape.kind.block
    rows = [(job.key, job.sampler.parameters) for job in jobs]
    keys, parameters = jax.tree.map(partial(_deal, shape.slots, shape.width), *rows)
    if shape.kind.prepare:
        parameters = (_preparer(shape.kind.prepare, mesh)(parameters[0]), *parameters[1:])
    filled = -(-len(jobs) // shape.width)
    groups = np.bincount(np.arange(filled) % mesh.size, minlength=mesh.size).astype(np.int32)
    sizes = np.minimum(shape.shots - np.arange(0, shape.shots, block), block).astype(np.int32)
    ranks = np.array(quantile_ranks(shape.shots), np.int32)
    return _kernel(shape.kind, mesh)(groups, keys, parameters, sizes, ranks)


def prepare_alone(sampler: ErrorSampler) -> Any:
    """One point's prepared parameter. On a CPU, that takes the kernel that batches compile."""
    dealt = jax.tree.map(partial(_deal, _CPU_SLOTS, 1), sampler.parameters[0])
    prepared = _preparer(sampler.prepare, local_mesh())(dealt)
    return jax.tree.map(lambda x: np.asarray(x)[0, 0, 0], prepared)


def summarise_points(
    kind: ErrorSampler, groups: Array, keys: Array, parameters: Any, sizes: Array, ranks: Array
) -> tuple[Array, Array]:
    """One device's work: each point's blocks' moments, and the bins of its quantiles.

    Keys, parameters and results have the axes (groups, 1, width, ...). Only the first `groups[0]`
    groups hold points.
    """

    def one(words: Array, own: Any) -> tuple[Array, Array]:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        blocks = jnp.arange(len(sizes), dtype=jnp.uint32)
        bins, moments = draw_blocks(kind._replace(parameters=own), key, blocks, sizes)
        return moments, lax.sort(bins, is_stable=False)[ranks - 1]

    def fill(k: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        moments, bins = jax.vmap(one)(*jax.tree.map(lambda x: x[k, 0], (keys, parameters)))
        return results[0].at[k, 0].set(moments), results[1].at[k, 0].set(bins)

    axes = keys.shape[:3]
    empty = jnp.zeros((*axes, len(sizes), 3), float), jnp.zeros((*axes, len(ranks)), jnp.int32)
    return lax.fori_loop(0, groups[0], fill, empty)


def _deal(slots: int, width: int, *values: Any) -> np.ndarray:
    """The points' values as (groups, devices, width, ...). Empty slots repeat the last."""
    devices = local_mesh().size
    padded = np.array(values + values[-1:] * (slots * devices - len(values)))
    return padded.reshape(slots // width, devices, width, *padded.shape[1:])


def _in_order(dealt: Any) -> Any:
    return dealt.reshape(-1, *dealt.shape[3:])


@cache
def _preparer(prepare: Callable[[Any], Any], mesh: Mesh) -> Callable[[Any], Any]:
    def prepare_slots(dealt: Any) -> Any:
        axes = jax.tree.leaves(dealt)[0].shape[:3]
        prepared = jax.vmap(prepare)(jax.tree.map(_in_order, dealt))
        return jax.tree.map(lambda x: x.reshape(*axes, *x.shape[1:]), prepared)

    options: dict[str, Any] = {"mesh": mesh, "in_specs": _DEALT, "out_specs": _DEALT}
    return jax.jit(jax.shard_map(prepare_slots, **options, check_vma=False))


@cache
def _kernel(kind: ErrorSampler, mesh: Mesh) -> Callable[..., tuple[Array, Array]]:
    whole = PartitionSpec()
    sharded = jax.shard_map(
        partial(summarise_points, kind),
        mesh=mesh,
        in_specs=(PartitionSpec("work"), _DEALT, _DEALT, whole, whole),
        out_specs=(_DEALT, _DEALT),
        check_vma=False,
    )
    return jax.jit(sharded)
