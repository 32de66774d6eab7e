"""The last stage of a simulated run: the choice of an ending, its counts, and the values."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._arithmetic import abs2
from jaxqse._core._devices import iterate, on_cpu
from jaxqse.channels._channel import Channel, apply_channel
from jaxqse.estimates._expectation import amplitude_of, debias
from jaxqse.sequential._evolution import faded, raised, repeated, turned
from jaxqse.sequential._fit import Record, times
from jaxqse.sequential._multinomial import draw
from jaxqse.sequential._noise import Grid, NoiseSummary
from jaxqse.sequential._rounds import Design
from jaxqse.sequential.value._endings import (
    COUNTING,
    PLANE,
    Ending,
    angle_errors,
    cautious,
    prior_variance,
)
from jaxqse.sequential.value._phase import (
    AXES,
    Posterior,
    axis_shots,
    in_plane,
    shift,
    turn,
    turning,
)
from jaxqse.sequential.value._quantity import Plane, Quantity, plane_of

_FEW_SHOTS = 64  # on one axis; up to here they are drawn one by one
_PADDING = 16  # the tables' lengths are multiples of this, so that like budgets share a kernel


class EndingKey(NamedTuple):
    """What the last stage's kernel is compiled for.

    Attributes:
        rounds: the most rounds in the plane, or 0 if no ending has any.
        top: a bound on their powers.
        shots: a bound on the shots on one axis, or 0 if they are too many to draw one by one.
    """

    rounds: int
    top: int
    shots: int
    counting: bool


class EndingArrays(NamedTuple):
    """The quantities, on the first axis of their fields; and the endings, on that of theirs."""

    matrices: Any
    eigenvalues: Any
    eigenvectors: Any
    is_amplitude: Any
    after: Any
    is_plane: Any
    is_counting: Any
    variance: Any
    unknown: Any
    count: Any
    rounds: Any
    decay: Any
    bias: Any


def tabulate_endings(
    design: Design, quantities: Sequence[Quantity], endings: Sequence[Ending], noise: NoiseSummary
) -> tuple[EndingKey, EndingArrays]:
    """The arguments of `chosen_ending` and `last_stage`."""
    endings = [*endings, *[endings[-1]] * (-len(endings) % _PADDING)]
    planes = [ending.rounds for ending in endings if ending.kind == PLANE]
    most = max(map(len, planes), default=0)
    rounds = np.ones((len(endings), (most // _PADDING + 1) * _PADDING, 2))
    for row, ending in zip(rounds, endings, strict=True):
        row[: len(ending.rounds)] = np.reshape(ending.rounds, (-1, 2))
    top, shots = np.max([(1, 1), *(x for each in planes for x in each)], 0).tolist()
    shots = math.ceil(shots / 2)
    if on_cpu():  # it leaves a loop early, so loose bounds cost nothing
        sizes = rounds.shape[1] * bool(most), 2**50, _FEW_SHOTS
    else:
        sizes = most + most % 2, 1 << top.bit_length(), 1 << (shots - 1).bit_length()
    kinds = np.array([ending.kind for ending in endings])
    eigenvalues, eigenvectors = map(np.array, zip(*(x.spectrum for x in quantities), strict=True))
    return EndingKey(*sizes[:2], sizes[2] * (shots <= _FEW_SHOTS), COUNTING in kinds), EndingArrays(
        np.array([quantity.matrix for quantity in quantities]),
        eigenvalues,
        eigenvectors,
        np.array([quantity.is_amplitude for quantity in quantities]),
        np.array([ending.after for ending in endings], np.int32),
        kinds == PLANE,
        kinds == COUNTING,
        np.array([ending.variance for ending in endings]),
        np.array([ending.unknown for ending in endings]),
        np.array([len(ending.rounds) for ending in endings], np.int32),
        rounds,
        np.float64(noise.decay),
        np.float64(noise.bias(design)),
    )


def chosen_ending(table: EndingArrays, record: Record, rounds: Array) -> Array:
    """The index of the best ending that is still open, after so many rounds."""

    def errors(matrix: Array, eigenvalues: Array) -> Array:
        span = jnp.ptp(eigenvalues)
        plane = cautious(plane_of(matrix, record.V), span, record.variance.column)
        return angle_errors(plane, span, table.variance, table.unknown)

    total = jax.vmap(errors)(table.matrices, table.eigenvalues).sum(0)
    return jnp.where(table.after >= rounds, total, jnp.inf).argmin()


def last_stage(
    kind: EndingKey,
    key: Array,
    U: Array,
    noise: Channel | Array,
    table: EndingArrays,
    record: Record,
    grid: Grid,
    rounds: Array,
) -> Array:
    """Each quantity's value, after the state's `rounds` have left this record."""
    d, index = len(U), chosen_ending(table, record, rounds)

    def value(key: Array, matrix: Array, eigenvalues: Array, eigenvectors: Array) -> Array:
        plane, total = plane_of(matrix, record.V), eigenvalues.sum()
        infidelity = jnp.minimum((d - 1) * record.variance.column, 0.9 * (1 - 1 / d))
        found = debias(plane.mean, total, d, infidelity)
        if kind.rounds:
            angle = _measured_angle(kind, key, U, noise, table, index, record, grid, plane)
            sharp = plane.value(angle - shift(d, record.variance)[0], record.variance.column)
            found = jnp.where(table.is_plane[index], sharp, found)
        if kind.counting:
            shots = jnp.where(table.is_counting[index], table.rounds[index, 0, 1], 1)
            chances = _block(U, noise, jnp.eye(d, dtype=U.dtype), 1, 1, eigenvectors).diagonal()
            mean = (draw(key, chances, shots, 0) * eigenvalues).sum() / shots
            counted = debias(mean, total, d, table.decay * (1 - 1 / d))
            found = jnp.where(table.is_counting[index], counted, found)
        return found

    keys = jax.random.split(key, len(table.matrices))
    values = jax.vmap(value)(keys, table.matrices, table.eigenvalues, table.eigenvectors)
    return jnp.where(table.is_amplitude, amplitude_of(values), values)


def _measured_angle(
    kind: EndingKey,
    key: Array,
    U: Array,
    noise: Channel | Array,
    table: EndingArrays,
    index: Array,
    record: Record,
    grid: Grid,
    plane: Plane,
) -> Array:
    d = len(U)
    between = times(turning(plane.direction, turn(d)), record.V.conj().T)
    basis = jnp.stack([jnp.eye(d, dtype=U.dtype)[0], plane.direction], -1)
    count = jnp.where(table.is_plane[index], table.count[index], 0)

    def one_round(k: Array, posterior: Posterior) -> Posterior:
        (power, shots), aim = table.rounds[index, k], posterior.moments()[0]
        block = _block(U, noise, between, power, kind.top, basis)
        phases = 2 * power * turn(d) + 2 * power * aim + np.array(AXES, aim.dtype)
        along = (block[0, 0] - block[1, 1]) * jnp.cos(phases) + 2 * block[0, 1] * jnp.sin(phases)
        inside = block.trace() + 0 * along
        chances = jnp.stack([inside + along, inside - along, 2 - 2 * inside], -1) / 2
        counts = draw(jax.random.fold_in(key, k), chances, axis_shots(shots, k), kind.shots)[:, :2]
        return posterior.after(power, aim, in_plane(d, grid.assumed(power))[1], counts)

    prior = Posterior.prior(prior_variance(record.variance, table.bias))
    return iterate(one_round, prior, lambda k, _: k < count, kind.rounds).moments()[0]


def _block(
    U: Array, noise: Channel | Array, between: Array, power: Any, top: int, basis: Array
) -> Array:
    """The real part of the density matrix after `power` steps from |0>, between these columns."""
    d = len(U)
    if not isinstance(noise, Channel):
        matrix = times(between, U)
        state = (raised(matrix, power, top) if top > 1 else matrix)[:, 0]
        amplitudes = (basis.conj() * state[:, None]).sum(0) / jnp.sqrt(abs2(state).sum())
        pure = jnp.outer(amplitudes, amplitudes.conj()).real
        return faded(pure, noise, power, jnp.eye(len(pure), dtype=pure.dtype) / d)

    def step(states: Array) -> Array:
        return turned(between, apply_channel(noise, turned(U, states)))

    first = jnp.zeros((d, d), U.dtype).at[0, 0].set(1)
    state = repeated(step, first, power, top) if top > 1 else step(first)
    return turned(basis.conj().T, state).real
