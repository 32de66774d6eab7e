"""Runs on a known U, as one kernel: a simulated device and the learner's fit, in turn."""

import math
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
from jaxqse.inputs._register import Register
from jaxqse.sequential._evolution import LARGEST_SQUARED, faded, raised, repeated, turned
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
from jaxqse.sequential._multinomial import draw
from jaxqse.sequential._noise import Grid, prior_grid
from jaxqse.sequential._rounds import (
    CHECKS,
    MOST_ROUNDS,
    PHASES,
    Design,
    Round,
    check_circuits,
    fourier,
    input_bases,
    start_bases,
    start_shots,
)
from jaxqse.sequential._schedule import Schedule, check_schedule
from jaxqse.sequential.value._runs import (
    EndingArrays,
    EndingKey,
    chosen_ending,
    last_stage,
    tabulate_endings,
)

_CPU_BATCH_BYTES = 2**27  # of the runs in flight: enough for XLA to use several cores
# In float32, rounding is a hundredth of this error; and a multinomial of more shots is drawn badly.
_FLOAT32_ERROR, _FLOAT32_SHOTS = 1e-5, 2**17
_FEW_SHOTS = 200  # about as many can be drawn one by one in the time of one multinomial
_COUNTLESS = 2**50  # a bound on a loop that no run reaches


class Simulation(eqx.Module):
    """Independent runs of the sequential protocol, from `simulate`.

    Attributes:
        states: Each run's estimate of the state.
        infidelities: Each one's 1 − |<estimate|truth>|², without the rounding of that formula.
        unitaries: Each run's estimate of U, up to a phase. Unless the schedule is balanced, its
            other columns are far less accurate than the state, and plain copies leave them unknown.
        schedule: The schedule of every run.
        values: Each run's estimate of the schedule's expectation value or amplitude; None if it has
            none. A list of them adds a last axis, with the observables before the projectors.
    """

    states: Complex[Array, "*batch shots d"]
    infidelities: Float[Array, "*batch shots"]
    unitaries: Complex[Array, "*batch shots d d"]
    schedule: Schedule
    values: Float[Array, "..."] | None = None

    @property
    def queries(self) -> int:
        """The queries to U in each run, at most."""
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
    kind, table = tabulate(schedule, register)
    check_precision(schedule, truth.dtype)

    each = run_bytes(kind, not is_depolarizing(channel))
    count = shots * math.prod(truth.shape[:-1])
    require_memory(each + 48 * count * d * d, f"{count:,} runs at d = {d}", "run fewer at a time")
    batches = -(-count // block_size(count, each, _CPU_BATCH_BYTES))
    arguments = together(key, matrices, truth, device_noise_of(channel), table)
    states, errors, unitaries, values = _runs(kind, shots, max(batches, 1), *arguments)
    if values is not None and not schedule._wanted.listed:
        values = values[..., 0]
    return Simulation(states, errors, unitaries, schedule, values)


def device_noise_of(channel: Channel | None) -> Any:
    """What the kernels take: the strength of depolarizing noise, or else the channel."""
    return depolarizing_strength(channel, "a simulation") if is_depolarizing(channel) else channel


def check_precision(schedule: Schedule, dtype: Any) -> None:
    """Refuse a schedule that this dtype cannot simulate."""
    if jnp.finfo(dtype).bits == 64:
        return
    design, start, rounds = schedule._allocation
    most = max([start // design.pairs, *(round.tomography + round.target for round in rounds)])
    endings = schedule._wanted.endings
    most = max([most, *(shots for ending in endings for _, shots in ending.rounds)])
    least = predicted(schedule._allocation, schedule._summary).mean
    if min([least, *(ending.variance for ending in endings)]) < _FLOAT32_ERROR**2:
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
        last: that of the last stage, if the schedule is for values.
    """

    design: Design
    rounds: int
    top: int
    in_start: int
    start: int
    tomography: int
    target: int
    checks: int
    last: EndingKey | None


class ScheduleArrays(NamedTuple):
    """A schedule as arrays of fixed shapes, so that many budgets share one kernel."""

    start: Any
    count: Any
    rounds: Round
    checks: Any
    grid: Grid
    last: EndingArrays | None


def tabulate(
    schedule: Schedule, register: Register | None = None
) -> tuple[KernelKey, ScheduleArrays]:
    """The arguments of `run_once`, with their floats in float64. `register` labels U's qubits."""
    allocation, noise, wanted = schedule._allocation, schedule._summary, schedule._wanted
    design, count = allocation.design, len(allocation.rounds)
    start = start_shots(design, allocation.start).astype(float)
    rounds, checks = np.zeros((MOST_ROUNDS, 4)), np.zeros((MOST_ROUNDS, 3, CHECKS), np.int32)
    for k, round in enumerate(allocation.rounds):
        rounds[k], checks[k] = round, check_circuits(design, round, k + 1)
    columns = Round(*rounds.T)
    last, endings = None, None
    if quantities := [quantity.on(register) for quantity in wanted.quantities]:
        last, endings = tabulate_endings(design, quantities, wanted.endings, noise)
    grid = prior_grid(noise.decay, allocation.top)
    table = ScheduleArrays(start, np.asarray(count, np.int32), columns, checks, grid, endings)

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
        bound(float(checks[:, 2].max()), _COUNTLESS),
        last,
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
) -> tuple[Array, Array, Array, Array | None]:
    d, batch = kind.design.d, truth.shape[:-1]
    if U.shape != (*batch, d, d):  # a state; backwards, a reflection's last column is its first
        U = jnp.flip(reflection(truth[::-1])(jnp.eye(d, dtype=truth.dtype)).T)
    U = U.astype(truth.dtype)
    # The wanted column changes places with column 0, and changes back in the estimates.
    index = jnp.abs((truth.conj()[..., None] * U).sum(-2)).argmax(-1)[..., None]
    order = jnp.where(np.arange(d) == index, 0, np.arange(d)).at[..., :1].set(index)
    matrices = orthonormalised(jnp.take_along_axis(U, order[..., None, :], -1)).reshape(-1, d, d)
    count = shots * len(matrices)

    def run(number: Array) -> tuple[Array, Array | None]:
        own = matrices[jnp.minimum(number // shots, len(matrices) - 1)]
        return run_once(kind, jax.random.fold_in(key, number), own, noise, table)

    numbers = jnp.arange(batches * -(-count // batches)).reshape(batches, -1)
    if count:
        found = lax.map(jax.vmap(run), numbers)
    else:
        nothing = table.last and jnp.zeros((1, 0, len(table.last.matrices)), truth.real.dtype)
        found = matrices[None], nothing
    V, values = jax.tree.map(
        lambda x: lax.collapse(x, 0, 2)[:count].reshape(*batch, shots, *x.shape[2:]), found
    )
    unitaries = jnp.take_along_axis(V, order[..., None, None, :], -1)
    return V[..., 0], infidelity_of(V[..., 0], truth[..., None, :]), unitaries, values


def run_once(
    kind: KernelKey, key: Array, U: Array, noise: Channel | Array, table: ScheduleArrays
) -> tuple[Array, Array | None]:
    """One run's estimate of U, whose wanted column is column 0; and the schedule's values."""
    table, noise = jax.tree.map(partial(_in_precision, U.dtype), (table, noise))
    design, (first, later) = kind.design, jax.random.split(key)
    counts = draw(first, _start_probabilities(design, U, noise), table.start, kind.start)

    def one_round(k: Array, carry: tuple[Record, Grid, Array]) -> tuple[Record, Grid, Array]:
        last, grid, _ = carry
        round, checks = Round(*(x[k] for x in table.rounds)), table.checks[k]
        chances, back = _round_probabilities(
            design, U, noise, last.V, round.power, checks, kind.top
        )
        keys = jax.random.split(jax.random.fold_in(later, k), 3)
        counts = draw(keys[0], chances, round.tomography, kind.tomography)
        if not design.balanced:
            extra = draw(keys[1], chances[0, :, 0], round.target, kind.target)
            counts = counts.at[0, :, 0].add(extra)
        shots = checks[2].astype(back.dtype)
        returns = draw(keys[2], jnp.stack([back, 1 - back], -1), shots, kind.checks)[:, 0].sum()
        grid = grid.after(design.d, last.survival)
        record = update(design, last, grid.assumed(round.power), round, checks, counts, returns)
        return record, grid, k + 1

    def going(k: Array, carry: tuple[Record, Grid, Array]) -> Array:
        if table.last is None:
            return k < table.count
        record, _, done = carry
        return done + 1 < table.last.after[chosen_ending(table.last, record, done + 1)]

    start = begin(design, table.grid.assumed(1), counts, kind.in_start), table.grid, jnp.int32(0)
    record, grid, done = iterate(one_round, start, going, kind.rounds)
    if kind.last is None or table.last is None:
        return record.V, None
    key = jax.random.fold_in(later, MOST_ROUNDS)
    return record.V, last_stage(kind.last, key, U, noise, table.last, record, grid, done + 1)


def _in_precision(dtype: np.dtype, value: Any) -> Array:
    value = jnp.asarray(value)
    return value.astype(
        {"f": jnp.finfo(dtype).dtype, "c": dtype}.get(value.dtype.kind, value.dtype)
    )


def _start_probabilities(design: Design, U: Array, noise: Channel | Array) -> Array:
    """(pairs, d, d). `noise` is a channel, or the strength of depolarizing noise."""
    if not isinstance(noise, Channel):
        return faded(abs2(start_amplitudes(design, U)), noise, 1, 1 / design.d)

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
        W = raised(times(V.conj().T, U), power, top)
        clean = abs2(round_amplitudes(design, W)), check_probabilities(design, W, checks)
        return faded(clean[0], noise, power, 1 / d), faded(clean[1], noise, power, 1 / d)

    def step(states: Array) -> Array:
        return turned(V.conj().T, apply_channel(noise, turned(U, states)))

    A = jnp.asarray(input_bases(design), U.dtype)
    states = turned(A.conj().mT[:, None], repeated(step, _projectors(A), power, top))
    phases = np.where(np.eye(d), PHASES[:, None, None], 1)[:, :, None]
    after = jnp.asarray(fourier(d) * phases, U.dtype)
    chances = lax.map(lambda own: (times(after, own) * after.conj()).real.sum(-1), states)
    return chances, states[checks[0], checks[1], checks[1], checks[1]].real


def _projectors(bases: Array) -> Array:
    """(..., d, d, d): the density matrix of each column."""
    return bases.mT[..., :, None] * bases.mT.conj()[..., None, :]


def run_bytes(kind: KernelKey, general_noise: bool) -> int:
    """The working memory of one run in flight, roughly."""
    design, d = kind.design, kind.design.d
    states = max(design.bases * d, d * d * (d <= LARGEST_SQUARED)) if general_noise else 0
    shots = d * max(design.pairs * kind.start, 3 * design.bases * kind.tomography, kind.target)
    held = 0 if on_cpu() else 16 * shots  # an accelerator draws all of a round's shots at once
    return 16 * d * d * (6 * max(design.pairs, 3 * design.bases) + 6 * states) + held + 4000
