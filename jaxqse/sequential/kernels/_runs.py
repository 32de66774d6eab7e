"""Whole runs as one kernel: the simulated device and the learner's fit, in turn."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._devices import iterate, on_cpu
from jaxqse.channels._channel import Channel
from jaxqse.sequential.kernels._fit import Record, begin, update
from jaxqse.sequential.kernels._multinomial import draw_few, draw_many
from jaxqse.sequential.kernels._outcomes import (
    LARGEST_SQUARED,
    round_probabilities,
    start_probabilities,
)
from jaxqse.sequential.schedule._design import Design
from jaxqse.sequential.schedule._ladder import MOST_ROUNDS, Ladder
from jaxqse.sequential.schedule._rounds import CHECKS, Round, check_circuits, start_shots
from jaxqse.sequential.schedule._visibility import Grid, prior_grid

_FEW_SHOTS = 200  # about as many can be drawn one by one in the time of one multinomial
_COUNTLESS = 2**50


class KernelKey(NamedTuple):
    """What a kernel is compiled for: the design, and bounds on the length of each loop.

    A CPU leaves a loop early, so its bounds are loose, and many budgets share one kernel.

    Attributes:
        start: the most shots of one of the start's circuits, or 0 if they are too many to draw one
            by one. `frame`, `target` and `checks` are the same for a round's circuits.
        in_start: the most shots in the whole start.
    """

    design: Design
    rounds: int
    top: int
    in_start: int
    start: int
    frame: int
    target: int
    checks: int


class ScheduleArrays(NamedTuple):
    """A schedule as arrays of fixed shapes, so that many budgets share one kernel."""

    start: Any
    count: Any
    rounds: Round
    checks: Any
    grid: Grid


def tabulate(ladder: Ladder, decay: float) -> tuple[KernelKey, ScheduleArrays]:
    """The arguments of `run_once`, with their floats in float64."""
    design, count = ladder.design, len(ladder.rounds)
    start = start_shots(design, ladder.start).astype(float)
    rounds, checks = np.zeros((MOST_ROUNDS, 4)), np.zeros((MOST_ROUNDS, 3, CHECKS), np.int32)
    for k, round in enumerate(ladder.rounds):
        rounds[k], checks[k] = round, check_circuits(design, round, k + 1)
    columns = Round(*rounds.T)
    table = ScheduleArrays(
        start, np.asarray(count, np.int32), columns, checks, prior_grid(decay, ladder.top)
    )

    def bound(needed: float, loose: int) -> int:
        """Rounded up to a power of two, so that like budgets share a kernel on any device."""
        return loose if on_cpu() else 1 << max(int(needed) - 1, 0).bit_length()

    def few(shots: np.ndarray, limit: int) -> int:
        limit += 2 * design.d
        return bound(shots.max(), limit) if shots.max() <= limit else 0

    kind = KernelKey(
        design,
        MOST_ROUNDS if on_cpu() else count + count % 2,
        bound(ladder.top, _COUNTLESS),
        bound(ladder.start, _COUNTLESS),
        few(start, _FEW_SHOTS),
        few(columns.frame, _FEW_SHOTS),
        few(columns.target, 4 * _FEW_SHOTS),
        bound(checks[:, 2].max(), _COUNTLESS),
    )
    return kind, table


def run_once(
    kind: KernelKey, key: Array, U: Array, noise: Channel | Array, table: ScheduleArrays
) -> Array:
    """One run's estimate of U, whose wanted column is column 0."""
    table, noise = jax.tree.map(partial(_in_precision, U.dtype), (table, noise))
    design, (first, later) = kind.design, jax.random.split(key)
    counts = _draw(first, start_probabilities(design, U, noise), table.start, kind.start)

    def one_round(k: Array, carry: tuple[Record, Grid]) -> tuple[Record, Grid]:
        last, grid = carry
        round, checks = Round(*(x[k] for x in table.rounds)), table.checks[k]
        frame, back = round_probabilities(design, U, noise, last.V, round.power, checks, kind.top)
        keys = jax.random.split(jax.random.fold_in(later, k), 3)
        counts = _draw(keys[0], frame, round.frame, kind.frame)
        if not design.balanced:
            extra = _draw(keys[1], frame[0, :, 0], round.target, kind.target)
            counts = counts.at[0, :, 0].add(extra)
        shots = checks[2].astype(back.dtype)
        returns = _draw(keys[2], jnp.stack([back, 1 - back], -1), shots, kind.checks)[:, 0].sum()
        grid = grid.after(design.d, last.sighting)
        return update(design, last, grid.assumed(round.power), round, checks, counts, returns), grid

    start = begin(design, table.grid.assumed(1), counts, kind.in_start)
    return iterate(one_round, (start, table.grid), lambda k, _: k < table.count, kind.rounds)[0].V


def _draw(key: Array, probabilities: Array, shots: Array, most: int) -> Array:
    return (
        draw_few(key, probabilities, shots, most) if most else draw_many(key, probabilities, shots)
    )


def _in_precision(dtype: np.dtype, value: Any) -> Array:
    value = jnp.asarray(value)
    return value.astype(
        {"f": jnp.finfo(dtype).dtype, "c": dtype}.get(value.dtype.kind, value.dtype)
    )


def run_bytes(kind: KernelKey, general_noise: bool) -> int:
    """The working memory of one run in flight, roughly."""
    design, d = kind.design, kind.design.d
    states = max(design.bases * d, d * d * (d <= LARGEST_SQUARED)) if general_noise else 0
    shots = d * max(design.pairs * kind.start, 3 * design.bases * kind.frame, kind.target)
    held = 0 if on_cpu() else 16 * shots  # an accelerator draws all of a round's shots at once
    return 16 * d * d * (6 * max(design.pairs, 3 * design.bases) + 6 * states) + held + 4000
