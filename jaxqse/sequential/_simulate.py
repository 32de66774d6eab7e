"""Runs on a known U, as one kernel: a simulated device and the learner's fit, in turn."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxqse._core._arithmetic import abs2, infidelity_of
from jaxqse._core._checks import integer, random_key
from jaxqse._core._devices import block_size, iterate, on_cpu
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import together
from jaxqse._core._unitaries import orthonormalised, reflection
from jaxqse.channels._channel import (
    Channel,
    apply_channel,
    as_channel,
    depolarizing_strength,
    is_depolarizing,
)
from jaxqse.inputs._arrays import as_vectors, labelled_state, require_whole
from jaxqse.sequential._fit import (
    Record,
    begin,
    check_probabilities,
    round_amplitudes,
    start_amplitudes,
    times,
    update,
)
from jaxqse.sequential._forecast import predicted
from jaxqse.sequential._multinomial import draw_few, draw_many
from jaxqse.sequential._noise import Grid, prior_grid
from jaxqse.sequential._rounds import (
    CHECKS,
    MOST_ROUNDS,
    PHASES,
    Allocation,
    Design,
    Round,
    check_circuits,
    fourier,
    input_bases,
    start_bases,
    start_shots,
)
from jaxqse.sequential._schedule import Schedule, check_schedule

_CPU_BATCH_BYTES = 2**27  # of the runs in flight: enough for XLA to use several cores
# In float32, rounding is a hundredth of this error; and a multinomial of more shots is drawn badly.
_FLOAT32_ERROR, _FLOAT32_SHOTS = 1e-5, 2**17
_FEW_SHOTS = 200  # about as many can be drawn one by one in the time of one multinomial
_COUNTLESS = 2**50  # a bound on a loop that no run reaches
_LARGEST_SQUARED = 16  # past this d, a step's d² × d² matrix costs more to square than to repeat


class Simulation(eqx.Module):
    """Independent runs of the sequential protocol, from `simulate`.

    Attributes:
        states: Each run's estimate of the state.
        infidelities: Each one's 1 − |<estimate|truth>|², without the rounding of that formula.
        unitaries: Each run's estimate of U, up to a phase. Unless the schedule is balanced, its
            other columns are far less accurate than the state, and plain copies leave them unknown.
        schedule: The schedule of every run.
    """

    states: Complex[Array, "*batch shots d"]
    infidelities: Float[Array, "*batch shots"]
    unitaries: Complex[Array, "*batch shots d d"]
    schedule: Schedule

    @property
    def queries(self) -> int:
        """The queries to U in each run."""
        return self.schedule.queries


def simulate(
    key: Array,
    U: Any,
    schedule: Schedule,
    shots: int = 1,
    noise: Any = None,
    column: int | None = None,
) -> Simulation:
    """Run the protocol `shots` times: draw each round's counts, and fit as `Learner` does.

    It works under `jit` and `vmap`. A run takes time in proportion to d³ log(queries).

    Args:
        key: A JAX random key.
        U: Unitaries (..., d, d), a circuit, or a state (d,), which stands for the first column of
            a reflection.
        schedule: The powers and shots of a run.
        shots: The number of independent runs.
        noise: A `Channel` that follows every query, or anything that makes one. This is the
            device's noise, and the schedule's is what the fit expects, so give it to both.
        column: The column of U to estimate; by default a matrix's last and a circuit's first.

    Returns:
        The estimates and their errors.

    >>> schedule = qse.sequential.Schedule(2, 20_000)
    >>> runs = qse.sequential.simulate(jax.random.key(0), jnp.array([0.6, 0.8j]), schedule, 256)
    >>> runs.states.shape, bool(runs.infidelities.mean() < 1e-6)
    ((256, 2), True)
    """
    key, shots = random_key(key), integer("shots", shots, 1)
    d = check_schedule(schedule).d
    truth, register = labelled_state("U", U, column)
    if truth.shape[-1] != d:
        raise InputError(f"U has dimension {truth.shape[-1]}, but the schedule is for d = {d}")
    channel = None if noise is None else as_channel("noise", noise, d, register)
    matrices = as_vectors("U", U)
    if not is_depolarizing(channel):
        require_whole("U", matrices)
    kind, table = tabulate(schedule._allocation, schedule._summary.decay)
    check_precision(schedule, truth.dtype)

    each = run_bytes(kind, not is_depolarizing(channel))
    count = shots * math.prod(truth.shape[:-1])
    require_memory(each + 48 * count * d * d, f"{count:,} runs at d = {d}", "run fewer at a time")
    batches = -(-count // block_size(count, each, _CPU_BATCH_BYTES))
    arguments = together(key, matrices, truth, device_noise_of(channel), table)
    states, errors, unitaries = _runs(kind, shots, max(batches, 1), *arguments)
    return Simulation(states, errors, unitaries, schedule)


def device_noise_of(channel: Channel | None) -> Any:
    """What the kernels take: the strength of depolarizing noise, or else the channel."""
    return depolarizing_strength(channel, "a simulation") if is_depolarizing(channel) else channel


def check_precision(schedule: Schedule, dtype: Any) -> None:
    """Refuse a schedule that this dtype cannot simulate."""
    if jnp.finfo(dtype).bits == 64:
        return
    design, start, rounds = schedule._allocation
    most = max([start // design.pairs, *(round.tomography + round.target for round in rounds)])
    if predicted(schedule._allocation, schedule._summary).mean < _FLOAT32_ERROR**2:
        cause = f"its error is below {_FLOAT32_ERROR:g}, where rounding would show"
    elif most > _FLOAT32_SHOTS:
        cause = f"a circuit has more than {_FLOAT32_SHOTS:,} shots"
    else:
        return
    raise LimitError(
        f"float32 cannot simulate this schedule, as {cause}; turn on jax_enable_x64, and give U in "
        "double precision"
    )


class KernelKey(NamedTuple):
    """What a kernel is compiled for: the design, and bounds on the length of each loop.

    A CPU leaves a loop early, so its bounds are loose, and many budgets share one kernel.

    Attributes:
        start: the most shots of one of the start's circuits, or 0 if they are too many to draw one
            by one. `tomography`, `target` and `checks` are the same for a round's circuits.
        in_start: the most shots in the whole start.
    """

    design: Design
    rounds: int
    top: int
    in_start: int
    start: int
    tomography: int
    target: int
    checks: int


class ScheduleArrays(NamedTuple):
    """A schedule as arrays of fixed shapes, so that many budgets share one kernel."""

    start: Any
    count: Any
    rounds: Round
    checks: Any
    grid: Grid


def tabulate(allocation: Allocation, decay: float) -> tuple[KernelKey, ScheduleArrays]:
    """The arguments of `run_once`, with their floats in float64."""
    design, count = allocation.design, len(allocation.rounds)
    start = start_shots(design, allocation.start).astype(float)
    rounds, checks = np.zeros((MOST_ROUNDS, 4)), np.zeros((MOST_ROUNDS, 3, CHECKS), np.int32)
    for k, round in enumerate(allocation.rounds):
        rounds[k], checks[k] = round, check_circuits(design, round, k + 1)
    columns = Round(*rounds.T)
    table = ScheduleArrays(
        start, np.asarray(count, np.int32), columns, checks, prior_grid(decay, allocation.top)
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
        bound(allocation.top, _COUNTLESS),
        bound(allocation.start, _COUNTLESS),
        few(start, _FEW_SHOTS),
        few(columns.tomography, _FEW_SHOTS),
        few(columns.target, 4 * _FEW_SHOTS),
        bound(checks[:, 2].max(), _COUNTLESS),
    )
    return kind, table


@partial(jax.jit, static_argnums=(0, 1, 2))
def _runs(
    kind: KernelKey,
    shots: int,
    batches: int,
    key: Array,
    U: Array,
    truth: Array,
    noise: Any,
    table: ScheduleArrays,
) -> tuple[Array, Array, Array]:
    d, batch = kind.design.d, truth.shape[:-1]
    if U.shape != (*batch, d, d):  # a state; backwards, a reflection's last column is its first
        U = jnp.flip(reflection(truth[::-1])(jnp.eye(d, dtype=truth.dtype)).T)
    U = U.astype(truth.dtype)
    # The wanted column changes places with column 0, and changes back in the estimates.
    index = jnp.abs((truth.conj()[..., None] * U).sum(-2)).argmax(-1)[..., None]
    order = jnp.where(np.arange(d) == index, 0, np.arange(d)).at[..., :1].set(index)
    matrices = orthonormalised(jnp.take_along_axis(U, order[..., None, :], -1)).reshape(-1, d, d)
    count = shots * len(matrices)

    def run(number: Array) -> Array:
        own = matrices[jnp.minimum(number // shots, len(matrices) - 1)]
        return run_once(kind, jax.random.fold_in(key, number), own, noise, table)

    numbers = jnp.arange(batches * -(-count // batches)).reshape(batches, -1)
    V = lax.map(jax.vmap(run), numbers) if count else matrices
    V = V.reshape(-1, d, d)[:count].reshape(*batch, shots, d, d)
    unitaries = jnp.take_along_axis(V, order[..., None, None, :], -1)
    return V[..., 0], infidelity_of(V[..., 0], truth[..., None, :]), unitaries


def run_once(
    kind: KernelKey, key: Array, U: Array, noise: Channel | Array, table: ScheduleArrays
) -> Array:
    """One run's estimate of U, whose wanted column is column 0."""
    table, noise = jax.tree.map(partial(_in_precision, U.dtype), (table, noise))
    design, (first, later) = kind.design, jax.random.split(key)
    counts = _draw(first, _start_probabilities(design, U, noise), table.start, kind.start)

    def one_round(k: Array, carry: tuple[Record, Grid]) -> tuple[Record, Grid]:
        last, grid = carry
        round, checks = Round(*(x[k] for x in table.rounds)), table.checks[k]
        chances, back = _round_probabilities(
            design, U, noise, last.V, round.power, checks, kind.top
        )
        keys = jax.random.split(jax.random.fold_in(later, k), 3)
        counts = _draw(keys[0], chances, round.tomography, kind.tomography)
        if not design.balanced:
            extra = _draw(keys[1], chances[0, :, 0], round.target, kind.target)
            counts = counts.at[0, :, 0].add(extra)
        shots = checks[2].astype(back.dtype)
        returns = _draw(keys[2], jnp.stack([back, 1 - back], -1), shots, kind.checks)[:, 0].sum()
        grid = grid.after(design.d, last.survival)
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


def _start_probabilities(design: Design, U: Array, noise: Channel | Array) -> Array:
    """(pairs, d, d). `noise` is a channel, or the strength of depolarizing noise."""
    if not isinstance(noise, Channel):
        return _faded(abs2(start_amplitudes(design, U)), noise, 1, design.d)

    def pair(bases: tuple[Array, Array]) -> Array:
        states = apply_channel(noise, _projectors(times(U, bases[0])))
        return (bases[1].conj() * times(states, bases[1])).real.sum(-2)

    return lax.map(pair, tuple(x.astype(U.dtype) for x in start_bases(design)))


def _round_probabilities(
    design: Design,
    U: Array,
    noise: Channel | Array,
    V: Array,
    power: Array,
    checks: Array,
    top: int,
) -> tuple[Array, Array]:
    """Those of the tomography circuits, (bases, phases, d, d), and that each check comes back.

    The power is at most `top`.
    """
    d = design.d
    if not isinstance(noise, Channel):
        W = _raised(times(V.conj().T, U), power, top)
        clean = abs2(round_amplitudes(design, W)), check_probabilities(design, W, checks)
        return _faded(clean[0], noise, power, d), _faded(clean[1], noise, power, d)

    def step(states: Array) -> Array:
        return _turned(V.conj().T, apply_channel(noise, _turned(U, states)))

    A = jnp.asarray(input_bases(design), U.dtype)
    states = _turned(A.conj().mT[:, None], _repeated(step, _projectors(A), power, top))
    phases = np.where(np.eye(d), PHASES[:, None, None], 1)[:, :, None]
    after = jnp.asarray(fourier(d) * phases, U.dtype)
    chances = lax.map(lambda own: (times(after, own) * after.conj()).real.sum(-1), states)
    return chances, states[checks[0], checks[1], checks[1], checks[1]].real


def _faded(probabilities: Array, strength: Array, power: Array | int, d: int) -> Array:
    visibility = jnp.exp(power * jnp.log1p(-strength))
    return visibility * probabilities + (1 - visibility) / d


def _projectors(bases: Array) -> Array:
    """(..., d, d, d): the density matrix of each column."""
    return bases.mT[..., :, None] * bases.mT.conj()[..., None, :]


def _turned(U: Array, states: Array) -> Array:
    return times(times(U, states), U.conj().mT)


def _repeated(step: Callable[[Array], Array], states: Array, power: Array, top: int) -> Array:
    """Density matrices after `power` steps."""
    d = states.shape[-1]
    if d > _LARGEST_SQUARED:
        return iterate(lambda _, own: step(own), states, lambda k, _: k < power, top)
    matrix = step(jnp.eye(d * d, dtype=states.dtype).reshape(-1, d, d)).reshape(d * d, -1)
    return times(states.reshape(-1, d * d), _raised(matrix, power, top)).reshape(states.shape)


def _raised(matrix: Array, power: Array, top: int) -> Array:
    """By squaring. `jnp.linalg.matrix_power` needs a power that is known when it compiles."""

    def halve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        result, base, left = carry
        result = jnp.where(left % 2 == 1, times(result, base), result)
        return result, times(base, base), left // 2

    start = jnp.eye(len(matrix), dtype=matrix.dtype), matrix, power
    return iterate(halve, start, lambda _, carry: carry[2] > 0, top.bit_length())[0]


def run_bytes(kind: KernelKey, general_noise: bool) -> int:
    """The working memory of one run in flight, roughly."""
    design, d = kind.design, kind.design.d
    states = max(design.bases * d, d * d * (d <= _LARGEST_SQUARED)) if general_noise else 0
    shots = d * max(design.pairs * kind.start, 3 * design.bases * kind.tomography, kind.target)
    held = 0 if on_cpu() else 16 * shots  # an accelerator draws all of a round's shots at once
    return 16 * d * d * (6 * max(design.pairs, 3 * design.bases) + 6 * states) + held + 4000
