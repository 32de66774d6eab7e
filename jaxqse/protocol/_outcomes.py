"""Kernels that draw the measurement's outcomes, given the true state and the law's sampler."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core._arithmetic import abs2, cos_and_sinc
from jaxqse.law._sampling import InverseCDF, exponential_of, look_up, random_words, uniform_of

_CHUNK = 2**19  # amplitudes drawn at once: it bounds the working memory, and fixes the draws
_VERDICTS = 2**31 - 1  # folded into the key that decides which shots are conclusive; no chunk's


@partial(jax.jit, static_argnums=3)
def draw_states(key: Array, truth: Array, sampler: InverseCDF, shots: int) -> tuple[Array, Array]:
    """Estimates e^(iφ) (√(1−s) ψ + √s ψ⊥), (..., shots, d), and their s, (..., shots)."""
    return _in_chunks(key, truth, sampler, shots, None)


@partial(jax.jit, static_argnums=4)
def draw_noisy_states(
    key: Array, truth: Array, sampler: InverseCDF, chance: Array, shots: int
) -> tuple[Array, Array, Array]:
    """`draw_states`, and which shots are conclusive: each has this `chance`, and else guesses."""
    dtype = truth.real.dtype
    words = random_words(jax.random.fold_in(key, _VERDICTS), (*truth.shape[:-1], shots), dtype)
    conclusive = uniform_of(words, dtype) <= chance.astype(dtype)
    return *_in_chunks(key, truth, sampler, shots, conclusive), conclusive


def _in_chunks(
    key: Array, truth: Array, sampler: InverseCDF, shots: int, conclusive: Array | None
) -> tuple[Array, Array]:
    chunks = -(-shots * truth.size // _CHUNK)
    size = -(-shots // max(chunks, 1))
    if size == shots:
        return _draw_chunk(key, truth, sampler, shots, conclusive)

    def fill(k: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        # An update that would overrun is moved back, over shots that are as good as its own.
        verdicts = conclusive
        if verdicts is not None:
            verdicts = lax.dynamic_slice_in_dim(verdicts, k * size, size, axis=-1)
        states, s = _draw_chunk(jax.random.fold_in(key, k), truth, sampler, size, verdicts)
        return (
            lax.dynamic_update_slice_in_dim(results[0], states, k * size, axis=-2),
            lax.dynamic_update_slice_in_dim(results[1], s, k * size, axis=-1),
        )

    states = jnp.zeros((*truth.shape[:-1], shots, truth.shape[-1]), truth.dtype)
    return lax.fori_loop(0, -(-shots // size), fill, (states, states[..., 0].real))


def _draw_chunk(
    key: Array, truth: Array, sampler: InverseCDF, shots: int, conclusive: Array | None
) -> tuple[Array, Array]:
    """A shot uses d complex normals, drawn as Exp(1) squared moduli and uniform phases. The first
    d − 1 give ψ⊥, and the last gives s and φ.
    """
    d, dtype = truth.shape[-1], truth.real.dtype
    words = random_words(key, (2, *truth.shape[:-1], shots, d), dtype)
    squares = exponential_of(words[0], dtype)
    s = look_up(sampler, squares[..., -1])
    across = squares[..., :-1].sum(-1)
    if conclusive is not None:
        # A blind guess is the d normals themselves, normalised: its s is Beta(d − 1, 1).
        s = jnp.where(conclusive, s, across / (across + squares[..., -1]))
    share = s / across
    moduli = jnp.sqrt(
        jnp.where(jnp.arange(d) < d - 1, share[..., None] * squares, 1 - s[..., None])
    )
    cos, sin = _phase(words[1], dtype)
    return reflection(truth[..., None, :])(lax.complex(moduli * cos, moduli * sin)), s


@partial(jax.jit, static_argnums=3)
def draw_unitaries(key: Array, truth: Array, sampler: InverseCDF, shots: int) -> Array:
    """Outcomes V, (..., shots, d, d): uniform among unitaries whose last column is the estimate."""
    from jaxqse.irreps._haar import draw_haar  # slow to import, and states need no irreps

    states, _ = draw_states(key, truth, sampler, shots)
    rest = draw_haar(
        jax.random.fold_in(key, 2**31), truth.shape[-1] - 1, states.shape[:-1], truth.dtype
    )
    rest = jnp.concatenate([rest, jnp.zeros_like(rest[..., :1])], axis=-1)
    estimate = states[..., None, :]
    return jnp.concatenate([reflection(estimate)(rest), estimate], axis=-2).mT


def _phase(words: Array, dtype: Any) -> tuple[Array, Array]:
    """The cosine and sine of a uniform angle: twice one in [−π/2, π/2]."""
    x = (words.astype(dtype) * 2.0 ** -np.finfo(dtype).bits - 0.5) * math.pi
    cos, sinc = cos_and_sinc(x * x, 12 if dtype == jnp.float64 else 7)
    sin = sinc * x
    return cos**2 - sin**2, 2 * cos * sin


def reflection(state: Array) -> Callable[[Array], Array]:
    """Householder's reflection that takes |d> to `state`, up to a phase, along the last axis."""
    end = state[..., -1:]
    phase = jnp.sign(jnp.where(abs(end) < jnp.finfo(end.dtype).tiny ** 0.25, 1, end))
    mirror = jnp.concatenate([state[..., :-1], end + phase], axis=-1)
    dual = 2 * mirror.conj() / abs2(mirror).sum(-1, keepdims=True)
    return lambda x: x - mirror * (dual * x).sum(-1, keepdims=True)
