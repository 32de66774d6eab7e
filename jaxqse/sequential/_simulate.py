"""Simulated runs of the sequential protocol on a known U."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxqse._core._arithmetic import infidelity_of
from jaxqse._core._checks import integer, random_key
from jaxqse._core._devices import block_size
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import together
from jaxqse._core._unitaries import orthonormalised, reflection
from jaxqse.channels._channel import Channel, as_channel, depolarizing_strength, is_depolarizing
from jaxqse.inputs._arrays import as_vectors, labelled_state, require_whole
from jaxqse.sequential.kernels._runs import KernelKey, ScheduleArrays, run_bytes, run_once, tabulate
from jaxqse.sequential.schedule._schedule import Schedule, check_schedule
from jaxqse.sequential.schedule._search import predicted

_CPU_BATCH_BYTES = 2**27  # of the runs in flight: enough for XLA to use several cores
# In float32, rounding is a hundredth of this error; and a multinomial of more shots is drawn badly.
_FLOAT32_ERROR, _FLOAT32_SHOTS = 1e-5, 2**17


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
    kind, table = tabulate(schedule._ladder, schedule._summary.decay)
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
    design, start, rounds = schedule._ladder
    most = max([start // design.pairs, *(round.frame + round.target for round in rounds)])
    if predicted(schedule._ladder, schedule._summary).mean < _FLOAT32_ERROR**2:
        cause = f"its error is below {_FLOAT32_ERROR:g}, where rounding would show"
    elif most > _FLOAT32_SHOTS:
        cause = f"a circuit has more than {_FLOAT32_SHOTS:,} shots"
    else:
        return
    raise LimitError(
        f"float32 cannot simulate this schedule, as {cause}; turn on jax_enable_x64, and give U in "
        "double precision"
    )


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
    V = jax.lax.map(jax.vmap(run), numbers) if count else matrices
    V = V.reshape(-1, d, d)[:count].reshape(*batch, shots, d, d)
    unitaries = jnp.take_along_axis(V, order[..., None, None, :], -1)
    return V[..., 0], infidelity_of(V[..., 0], truth[..., None, :]), unitaries
