"""The sequential protocol. A shot is a whole run on a Haar-random U, as `simulate` makes one."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._arithmetic import infidelity_of
from jaxqse._core._unitaries import draw_haar, orthonormalised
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
from jaxqse.sequential.value._endings import COUNTING


def draw(
    kind: KernelKey, key: Array, table: ScheduleArrays, noise: Any, shape: tuple[int, ...]
) -> Array:
    """Draw the infidelities of whole runs."""

    def shot(keys: Array) -> Array:
        U = draw_haar(keys[0], kind.design.d, (), jnp.result_type(table.start, 1j))
        return infidelity_of(run_once(kind, keys[1], U, noise, table)[0][:, 0], U[:, 0])

    return _each(shot, key, shape)


def draw_amplitude_errors(
    kind: KernelKey,
    key: Array,
    table: ScheduleArrays,
    noise: Any,
    amplitude: Array,
    shape: tuple[int, ...],
) -> Array:
    """Draw |estimate − amplitude| for whole runs. U is Haar-random, given that amplitude."""
    assert table.last is not None
    d, good = kind.design.d, table.last.eigenvalues[0]
    sizes = jnp.stack([amplitude, jnp.sqrt((1 - amplitude) * (1 + amplitude))])

    def shot(keys: Array) -> Array:
        normals = jax.random.normal(keys[0], (d, d), jnp.result_type(table.start, 1j))
        parts = jnp.stack([good, 1 - good]) * normals[:, 0]
        state = (sizes[:, None] * parts / jnp.linalg.norm(parts, axis=1, keepdims=True)).sum(0)
        _, values = run_once(
            kind, keys[1], orthonormalised(normals.at[:, 0].set(state)), noise, table
        )
        assert values is not None
        return abs(values[0] - amplitude)

    return _each(shot, key, shape)


def _each(shot: Callable[[Array], Array], key: Array, shape: tuple[int, ...]) -> Array:
    return jax.vmap(shot)(jax.random.split(key, 2 * math.prod(shape)).reshape(-1, 2)).reshape(shape)


def _state(d: int, n: int, noise: Channel | None = None) -> Prediction:
    return _prediction(Schedule(d, n, noise), draw)


def _amplitude(d: int, n: int, rank: int, a: float, noise: Channel | None = None) -> Prediction:
    schedule = Schedule(d, n, noise, projector=np.arange(d) < rank)
    return _prediction(schedule, draw_amplitude_errors, np.float64(a))


def _prediction(schedule: Schedule, draw: Callable[..., Array], *more: Any) -> Prediction:
    d, noise = schedule.d, schedule.noise

    def sampler() -> ErrorSampler:
        check_precision(schedule, jax.dtypes.canonicalize_dtype(float))
        kind, table = tabulate(schedule)
        return ErrorSampler(
            draw, (table, device_noise_of(noise), *more), static=(kind,),
            block=max(min(1024 // d**2, 64), 1),
            bytes_per_shot=run_bytes(kind, not is_depolarizing(noise)),
            seconds_per_shot=len(schedule.powers) * (3e-5 + 2e-6 * d**2 + 4e-8 * d**3),
        )  # fmt: skip

    # The schedule's own mean is a prediction, and a sweep's expected error must be exact.
    usual = schedule._wanted.usual
    unamplified = "counting" if usual and usual.kind == COUNTING else "copies"
    variant = "amplified" if max(schedule.powers) > 1 else unamplified
    return Prediction(None, schedule.queries, sampler, variant, None if noise is None else 1.0)


METHODS = {
    "sequential": Method(
        "the sequential protocol", "forward", _state, _amplitude, noisy=True, in_all=False
    )
}
