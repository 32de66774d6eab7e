"""Whole runs as one kernel: the simulated device and the learner's fit, in turn."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse.channels._channel import Channel
from jaxqse.sequential.kernels._fit import Record, begin, update
from jaxqse.sequential.kernels._outcomes import (
    LARGEST_SQUARED,
    draw_counts,
    round_probabilities,
    start_probabilities,
)
from jaxqse.sequential.schedule._design import Design
from jaxqse.sequential.schedule._ladder import MOST_ROUNDS, Ladder
from jaxqse.sequential.schedule._rounds import CHECKS, Round, check_circuits, start_shots
from jaxqse.sequential.schedule._visibility import Grid, prior_grid

_FEW_SHOTS = 200  # about as many can be drawn one by one in the time of one multinomial


class KernelKey(NamedTuple):
    """What a kernel is compiled for: the design, and which circuits have few shots."""

    design: Design
    few_in_start: bool
    few_in_frame: bool
    few_in_target: bool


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
    limits = (start, _FEW_SHOTS), (columns.frame, _FEW_SHOTS), (columns.target, 4 * _FEW_SHOTS)
    few = (bool(shots.max() <= limit + 2 * design.d) for shots, limit in limits)
    table = ScheduleArrays(
        start, np.asarray(count, np.int32), columns, checks, prior_grid(decay, ladder.top)
    )
    return KernelKey(design, *few), table


def run_once(
    kind: KernelKey, key: Array, U: Array, noise: Channel | Array, table: ScheduleArrays
) -> Array:
    """One run's estimate of U, whose wanted column is column 0."""
    table, noise = jax.tree.map(partial(_in_precision, U.dtype), (table, noise))
    design, (first, later) = kind.design, jax.random.split(key)
    counts = draw_counts(
        first, start_probabilities(design, U, noise), table.start, kind.few_in_start
    )

    def one_round(k: Array, carry: tuple[Record, Grid]) -> tuple[Record, Grid]:
        last, grid = carry
        round, checks = Round(*(x[k] for x in table.rounds)), table.checks[k]
        frame, back = round_probabilities(design, U, noise, last.V, round.power, checks)
        keys = jax.random.split(jax.random.fold_in(later, k), 3)
        counts = draw_counts(keys[0], frame, round.frame, kind.few_in_frame)
        if not design.balanced:
            extra = draw_counts(keys[1], frame[0, :, 0], round.target, kind.few_in_target)
            counts = counts.at[0, :, 0].add(extra)
        shots = checks[2].astype(back.dtype)
        returns = draw_counts(keys[2], jnp.stack([back, 1 - back], -1), shots, True)[:, 0].sum()
        grid = grid.after(design.d, last.sighting)
        return update(design, last, grid.assumed(round.power), round, checks, counts, returns), grid

    start = begin(design, table.grid.assumed(1), counts)
    return lax.fori_loop(0, table.count, one_round, (start, table.grid))[0].V


def _in_precision(dtype: np.dtype, value: Any) -> Array:
    value = jnp.asarray(value)
    return value.astype(
        {"f": jnp.finfo(dtype).dtype, "c": dtype}.get(value.dtype.kind, value.dtype)
    )


def run_bytes(design: Design, general_noise: bool) -> int:
    """The working memory of one run in flight, roughly."""
    d = design.d
    states = max(design.bases * d, d * d * (d <= LARGEST_SQUARED)) if general_noise else 0
    return 16 * d * d * (6 * max(design.pairs, 3 * design.bases) + 6 * states) + 4000
