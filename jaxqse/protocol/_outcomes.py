"""Kernels that draw the measurement's outcomes, given the true state and the law's knots."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxqse.irreps._haar import draw_haar
from jaxqse.probe._sampling import look_up


@partial(jax.jit, static_argnums=3)
def draw_states(key: Array, truth: Array, knots: Array, shots: int) -> tuple[Array, Array]:
    """Estimates e^(iφ) (√(1−s) ψ + √s ψ⊥), (..., shots, d), and their s, (..., shots).

    A shot uses d complex normals and nothing more. The first d − 1 give ψ⊥. The last gives φ by
    its phase and s by its squared modulus, which is Exp(1) and independent of the phase.
    """
    d = truth.shape[-1]
    normals = jax.random.normal(key, (*truth.shape[:-1], shots, d), truth.dtype)
    squares = normals.real**2 + normals.imag**2
    last = jnp.arange(d) == d - 1
    tiny = jnp.finfo(squares.dtype).tiny
    along, across = squares[..., -1] + tiny, jnp.where(last, 0, squares).sum(-1) + tiny
    s = look_up(knots.astype(squares.dtype), along)
    scale = jnp.where(last, jnp.sqrt((1 - s) / along)[..., None], jnp.sqrt(s / across)[..., None])
    return _reflection(truth[..., None, :])(scale * normals), s


@partial(jax.jit, static_argnums=3)
def draw_unitaries(key: Array, truth: Array, knots: Array, shots: int) -> Array:
    """Outcomes V, (..., shots, d, d): uniform among unitaries whose last column is the estimate."""
    states, _ = draw_states(key, truth, knots, shots)
    rest = draw_haar(
        jax.random.fold_in(key, 1), truth.shape[-1] - 1, states.shape[:-1], truth.dtype
    )
    rest = jnp.concatenate([rest, jnp.zeros_like(rest[..., :1])], axis=-1)
    estimate = states[..., None, :]
    return jnp.concatenate([_reflection(estimate)(rest), estimate], axis=-2).mT


def _reflection(state: Array) -> Callable[[Array], Array]:
    """Householder's reflection that takes |d> to `state`, up to a phase, along the last axis."""
    end = state[..., -1:]
    phase = jnp.sign(jnp.where(abs(end) < jnp.finfo(end.dtype).tiny ** 0.25, 1, end))
    mirror = jnp.concatenate([state[..., :-1], end + phase], axis=-1)
    dual = 2 * mirror.conj() / (mirror.real**2 + mirror.imag**2).sum(-1, keepdims=True)
    return lambda x: x - mirror * (dual * x).sum(-1, keepdims=True)
