"""The sequential protocol. A shot is a whole run on a Haar-random U, as `simulate` makes one."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqse._core._arithmetic import infidelity_of
from jaxqse._core._unitaries import draw_haar
from jaxqse.baselines._method import ErrorSampler, Method, Prediction
from jaxqse.channels._channel import Channel, is_depolarizing
from jaxqse.sequential._schedule import Schedule
from jaxqse.sequential._simulate import (
    KernelKey,
    ScheduleArrays,
    check_precision,
    device_noise_of,
    run_bytes,
    run_once,
    tabulate,
)


def draw(
    kind: KernelKey, key: Array, table: ScheduleArrays, noise: Any, shape: tuple[int, ...]
) -> Array:
    """Draw the infidelities of whole runs."""

    def shot(keys: Array) -> Array:
        U = draw_haar(keys[0], kind.design.d, (), jnp.result_type(table.start, 1j))
        return infidelity_of(run_once(kind, keys[1], U, noise, table)[:, 0], U[:, 0])

    return jax.vmap(shot)(jax.random.split(key, 2 * math.prod(shape)).reshape(-1, 2)).reshape(shape)


def _predict(d: int, n: int, noise: Channel | None = None) -> Prediction:
    schedule = Schedule(d, n, noise)

    def sampler() -> ErrorSampler:
        check_precision(schedule, jax.dtypes.canonicalize_dtype(float))
        kind, table = tabulate(schedule._allocation, schedule._summary.decay)
        return ErrorSampler(
            draw, (table, device_noise_of(noise)), static=(kind,),
            block=max(min(1024 // d**2, 64), 1),
            bytes_per_shot=run_bytes(kind, not is_depolarizing(noise)),
            seconds_per_shot=len(schedule.powers) * (3e-5 + 2e-6 * d**2 + 4e-8 * d**3),
        )  # fmt: skip

    # The schedule's own mean is a prediction, and a sweep's expected error must be exact.
    variant = "amplified" if max(schedule.powers) > 1 else "copies"
    return Prediction(None, schedule.queries, sampler, variant, None if noise is None else 1.0)


METHODS = {
    "sequential": Method(
        "the sequential protocol", "forward", state=_predict, noisy=True, in_all=False
    )
}
