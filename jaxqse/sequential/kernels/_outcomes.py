"""The simulated device: each circuit's probabilities."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core._arithmetic import abs2
from jaxqse._core._devices import iterate
from jaxqse.channels._channel import Channel, apply_channel
from jaxqse.sequential.kernels._fit import frame_amplitudes, start_amplitudes, survivals, times
from jaxqse.sequential.schedule._design import PHASES, Design, fourier, input_bases, start_bases

LARGEST_SQUARED = 16  # past this d, a step's d² × d² matrix costs more to square than to repeat


def start_probabilities(design: Design, U: Array, noise: Channel | Array) -> Array:
    """(pairs, d, d). `noise` is a channel, or the strength of depolarizing noise."""
    if not isinstance(noise, Channel):
        return _faded(abs2(start_amplitudes(design, U)), noise, 1, design.d)

    def pair(bases: tuple[Array, Array]) -> Array:
        states = apply_channel(noise, _projectors(times(U, bases[0])))
        return (bases[1].conj() * times(states, bases[1])).real.sum(-2)

    return lax.map(pair, tuple(x.astype(U.dtype) for x in start_bases(design)))


def round_probabilities(
    design: Design,
    U: Array,
    noise: Channel | Array,
    V: Array,
    power: Array,
    checks: Array,
    top: int,
) -> tuple[Array, Array]:
    """Those of the frame circuits, (bases, phases, d, d), and that each check comes back.

    The power is at most `top`.
    """
    d = design.d
    if not isinstance(noise, Channel):
        W = _raised(times(V.conj().T, U), power, top)
        clean = abs2(frame_amplitudes(design, W)), survivals(design, W, checks)
        return _faded(clean[0], noise, power, d), _faded(clean[1], noise, power, d)

    def step(states: Array) -> Array:
        return _turned(V.conj().T, apply_channel(noise, _turned(U, states)))

    A = jnp.asarray(input_bases(design), U.dtype)
    states = _turned(A.conj().mT[:, None], _repeated(step, _projectors(A), power, top))
    phases = np.where(np.eye(d), PHASES[:, None, None], 1)[:, :, None]
    after = jnp.asarray(fourier(d) * phases, U.dtype)
    frame = lax.map(lambda own: (times(after, own) * after.conj()).real.sum(-1), states)
    return frame, states[checks[0], checks[1], checks[1], checks[1]].real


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
    if d > LARGEST_SQUARED:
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
