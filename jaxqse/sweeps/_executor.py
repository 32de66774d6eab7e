"""Drawing the shots of grid points, on every local device.

Each device has some *slots*, and a slot holds a *piece*: consecutive blocks of one point's shots. A
point with few shots is one piece, and shares a call with other points. A point with many is cut
into a piece for each device, and those advance by a chunk in each call.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqse._core._devices import on_cpu
from jaxqse._core._errors import InputError, LimitError, is_out_of_memory
from jaxqse._core._memory import memory_limit, require_memory
from jaxqse.baselines._method import BYTES_PER_SHOT, ErrorSampler
from jaxqse.sweeps import _kernels
from jaxqse.sweeps._kernels import BINS, Tally, deal, on_devices, pool

_MANY_SHOTS = 2**16  # a law's table has this many knots, and each costs as much as a draw
_SHOTS_PER_PIECE = 2**30  # a device's counts are 32-bit
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**17, 2**22  # near the one's cache, and enough to fill the other
_CPU_SLOTS, _ACCELERATOR_SLOTS = 16, 256  # enough points to share the cost of a call
_PARAMETER_BYTES = 2**23  # of one device's slots, so that points with large tables travel alone
_CALL_SECONDS = 0.25  # Ctrl-C waits for two calls at most
_NO_SHOTS = Tally.of(np.zeros(3), np.zeros(0, int))


class _Piece(NamedTuple):
    point: int
    key: np.ndarray
    parameters: tuple[Any, ...]
    first: int  # block
    end: int  # shot


class _Batch(NamedTuple):
    """What pieces must share to be drawn together."""

    kind: ErrorSampler
    layout: Hashable  # of the parameters
    blocks: int  # that a slot draws in one call
    slots: int  # of a device
    filled: int  # the most slots that a device has time for
    few: bool  # whether the host can take every shot's bin; if not, the devices count them


class Executor:
    """Gathers points into calls, which run while the host prepares the next points."""

    def __init__(
        self,
        chunk: int,
        advance: Callable[[float], None] = lambda points: None,
        alone: bool = False,
    ) -> None:
        """A point that is `alone` in its sweep gets a kernel of one slot, which compiles sooner."""
        self._chunk, self._advance, self._alone = chunk, advance, alone
        self._gathered: dict[_Batch, list[_Piece]] = defaultdict(list)
        self._running: deque[tuple[list[_Piece], Callable[[], list[Tally]]]] = deque()
        self._tallies: dict[int, Tally] = {}
        self._failures: dict[int, str] = {}

    def add(
        self,
        point: int,
        key: np.ndarray,
        sampler: ErrorSampler,
        shots: int,
        share: tuple[int, int] = (0, 1),
    ) -> None:
        """Take part `share[0]` of `share[1]` of a point's shots. `key` is the two words of one."""
        block, devices = sampler.block, jax.local_device_count()
        total = -(-shots // block)
        if total > 2**32:
            raise LimitError(f"it takes at most {2**32 * block:,} shots; use fewer")
        first, stop = (total * part // share[1] for part in (share[0], share[0] + 1))
        blocks, in_flight = stop - first, blocks_in_flight(sampler, self._chunk)
        few = shots <= _MANY_SHOTS and blocks <= in_flight
        # The shots alone decide this, so a row does not depend on the chunk or the processes.
        if shots > _MANY_SHOTS:
            sampler = _tabulated(sampler)
        parts = 1 if few else devices * -(-blocks // (devices * (_SHOTS_PER_PIECE // block)))
        self._tallies[point] = _NO_SHOTS
        if not blocks:
            return
        batch = _batch(sampler, min(-(-blocks // parts), in_flight), in_flight, few)
        batch = batch._replace(slots=1, filled=1) if self._alone else batch
        for low, high in pairwise(first + blocks * k // parts for k in range(parts + 1)):
            piece = _Piece(point, key, sampler.parameters, low, min(high * block, shots))
            self._gathered[batch].append(piece)
            if len(self._gathered[batch]) == batch.filled * devices:
                self._start(batch, 1 / parts)

    def finish(self) -> dict[int, Tally | str]:
        """For each point taken, its tally, or the reason that its call failed."""
        for batch in list(self._gathered):
            self._start(batch, 1)
        while self._running:
            self._collect()
        return self._tallies | self._failures

    def _start(self, batch: _Batch, weight: float) -> None:
        """Launch the pieces gathered, each of which is `weight` of a point."""
        pieces = self._gathered.pop(batch)
        try:
            read = launch(batch, pieces, lambda done: self._advance(done * weight * len(pieces)))
            self._running.append((pieces, read))
        except Exception as error:
            self._failures |= {piece.point: reason_to_skip(error) for piece in pieces}
        if len(self._running) > 1:  # one behind, so that the queue does not grow
            self._collect()

    def _collect(self) -> None:
        pieces, read = self._running.popleft()
        try:
            for piece, tally in zip(pieces, read(), strict=True):
                self._tallies[piece.point] += tally
        except Exception as error:
            self._failures |= {piece.point: reason_to_skip(error) for piece in pieces}


def reason_to_skip(error: Exception) -> str:
    """The words for a refusal, or for a failure of memory or the device. A bug is raised again."""
    if is_out_of_memory(error):
        return "out of memory; use a smaller chunk"
    if not isinstance(error, InputError | jax.errors.JaxRuntimeError):
        raise error
    return " ".join(str(error).split())


def launch(
    batch: _Batch, pieces: list[_Piece], advance: Callable[[float], None]
) -> Callable[[], list[Tally]]:
    """Start the calls that draw these pieces. The function returned waits for their tallies."""
    kind, block = batch.kind, batch.kind.block
    values = [(piece.key, piece.parameters) for piece in pieces]
    if kind.prepare:
        firsts = kind.prepare([piece.parameters[0] for piece in pieces])
        values = [(key, (one, *own[1:])) for (key, own), one in zip(values, firsts, strict=True)]
    keys, parameters = deal(batch.slots, values)
    spans = np.zeros((keys.size // 2, 2), np.int64)  # empty slots have no shots
    spans[: len(pieces)] = [(piece.first, piece.end) for piece in pieces]
    first, end = spans.reshape(*keys.shape[:2], 2, 1).transpose(2, 0, 1, 3)
    steps = range(0, int((-(-end // block) - first).max()), batch.blocks)

    draw = on_devices(_kernels.slot_drawer, kind, not on_cpu())
    counts = None if batch.few else deal(1, [np.zeros(BINS, np.int32)])
    moments = waiting = np.zeros((*keys.shape[:2], 1, 3))
    for step in steps:
        numbers = first + step + np.arange(batch.blocks)
        sizes = np.clip(end - numbers * block, 0, block)
        bins, launched = draw(keys, parameters, numbers.astype(np.uint32), sizes.astype(np.int32))
        if not batch.few:
            counts = on_devices(_kernels.counter, not on_cpu(), donate=True)(counts, bins)
        # Reading one call behind keeps the devices busy, and the queue from growing.
        moments, waiting = pool(np.concatenate([moments, waiting], 2))[:, :, None], launched
        advance(1 / len(steps))

    def read() -> list[Tally]:
        pooled = pool(np.concatenate([moments, waiting], 2)).reshape(-1, 3)[: len(pieces)]
        found = np.asarray(bins if batch.few else counts)
        tally = Tally.of if batch.few else Tally.of_histogram
        return list(map(tally, pooled, found.reshape(-1, found.shape[-1])))

    return read


def default_chunk() -> int:
    """The shots that a process holds at once."""
    return jax.local_device_count() * (_CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK)


def blocks_in_flight(sampler: ErrorSampler, chunk: int) -> int:
    """The blocks that one device may draw at once. Heavy shots come fewer at a time."""
    block_bytes = sampler.block * sampler.bytes_per_shot
    require_memory(block_bytes, f"a block of {sampler.block} shots", "use a smaller d")
    shots = chunk / jax.local_device_count()
    in_memory = min(shots * BYTES_PER_SHOT, memory_limit()) / sampler.bytes_per_shot
    return max(min(int(min(shots, in_memory)) // sampler.block, _blocks_in_time(sampler)), 1)


def _blocks_in_time(sampler: ErrorSampler) -> int:
    speed = 1 if on_cpu() else _ACCELERATOR_CHUNK / _CPU_CHUNK
    return int(speed * _CALL_SECONDS / sampler.seconds_per_shot) // sampler.block


def _batch(sampler: ErrorSampler, blocks: int, in_flight: int, few: bool) -> _Batch:
    leaves, structure = jax.tree.flatten(sampler.parameters)
    arrays = [np.asarray(leaf) for leaf in leaves]
    layout = structure, tuple((array.shape, array.dtype) for array in arrays)
    room = max(_PARAMETER_BYTES // max(sum(array.nbytes for array in arrays), 1), 1)
    # A CPU draws its slots in turn, so they cost time but not memory.
    slots = (
        min(room, _CPU_SLOTS) if on_cpu() else min(room, _ACCELERATOR_SLOTS, in_flight // blocks)
    )
    slots = slots if few else 1
    filled = min(max(_blocks_in_time(sampler) // blocks, 1), slots)
    return _Batch(sampler.kind(), layout, blocks, slots, filled, few)


def _tabulated(sampler: ErrorSampler) -> ErrorSampler:
    if not sampler.tabulate:
        return sampler
    first, *others = sampler.parameters
    first = sampler.prepare([first])[0] if sampler.prepare else first
    return sampler._replace(parameters=(sampler.tabulate(first), *others), prepare=None)
