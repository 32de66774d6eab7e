"""A simulated device's steps, repeated a number of times that is not known when they compile."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqse._core._devices import iterate
from jaxqse.sequential._fit import times

LARGEST_SQUARED = 16  # past this d, a step's d² × d² matrix costs more to square than to repeat


def faded(clean: Array, strength: Array, power: Array | int, mixed: Any) -> Array:
    """After `power` steps of depolarizing noise. `mixed` is what the fully mixed state gives."""
    visibility = jnp.exp(power * jnp.log1p(-strength))
    return visibility * clean + (1 - visibility) * mixed


def turned(U: Array, states: Array) -> Array:
    """UρU† for each density matrix."""
    return times(times(U, states), U.conj().mT)


def repeated(step: Callable[[Array], Array], states: Array, power: Array, top: int) -> Array:
    """Density matrices after `power` steps, which are at most `top`."""
    d = states.shape[-1]
    if d > LARGEST_SQUARED:
        return iterate(lambda _, own: step(own), states, lambda k, _: k < power, top)
    matrix = step(jnp.eye(d * d, dtype=states.dtype).reshape(-1, d, d)).reshape(d * d, -1)
    return times(states.reshape(-1, d * d), raised(matrix, power, top)).reshape(states.shape)


def raised(matrix: Array, power: Array, top: int) -> Array:
    """By squaring. `jnp.linalg.matrix_power` needs a power that is known when it compiles."""

    def halve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        result, base, left = carry
        result = jnp.where(left % 2 == 1, times(result, base), result)
        return result, times(base, base), left // 2

    start = jnp.eye(len(matrix), dtype=matrix.dtype), matrix, power
    return iterate(halve, start, lambda _, carry: carry[2] > 0, top.bit_length())[0]
