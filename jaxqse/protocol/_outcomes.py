"""Kernels that draw the measurement's outcomes, given the true state and the law's sampler.

The outcomes have the density `paper.likelihood`.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core._arithmetic import cos_and_sinc
from jaxqse._core._devices import on_cpu
from jaxqse._core._unitaries import draw_around, reflection
from jaxqse.law._sampling import InverseCDF, exponential_of, look_up, random_words, uniform_of

_CHUNK = 2**19  # amplitudes that share a key, and that a CPU draws at once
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
    """Each chunk of shots has a key of its own. The last is moved back to fit, over its neighbour.

    A CPU draws them in turn, and an accelerator all at once. So both give the same shots.
    """
    size = -(-shots // max(-(-shots * truth.size // _CHUNK), 1))
    chunks = -(-shots // size)

    def words_of(k: Any) -> Array:
        own = key if chunks == 1 else jax.random.fold_in(key, k)
        return random_words(own, (2, *truth.shape[:-1], size, truth.shape[-1]), truth.real.dtype)

    if chunks == 1:
        return _draw_chunk(words_of(0), truth, sampler, conclusive)
    if not on_cpu():
        words = jax.vmap(words_of, out_axes=-3)(jnp.arange(chunks - 1))
        words = words.reshape(*words.shape[:-3], -1, words.shape[-1])[..., : shots - size, :]
        words = jnp.concatenate([words, words_of(chunks - 1)], axis=-2)
        return _draw_chunk(words, truth, sampler, conclusive)

    def fill(k: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        verdicts = conclusive
        if verdicts is not None:
            verdicts = lax.dynamic_slice_in_dim(verdicts, k * size, size, axis=-1)
        states, s = _draw_chunk(words_of(k), truth, sampler, verdicts)
        return (
            lax.dynamic_update_slice_in_dim(results[0], states, k * size, axis=-2),
            lax.dynamic_update_slice_in_dim(results[1], s, k * size, axis=-1),
        )

    states = jnp.zeros((*truth.shape[:-1], shots, truth.shape[-1]), truth.dtype)
    return lax.fori_loop(0, chunks, fill, (states, states[..., 0].real))


def _draw_chunk(
    words: Array, truth: Array, sampler: InverseCDF, conclusive: Array | None
) -> tuple[Array, Array]:
    """A shot uses d complex normals, drawn as Exp(1) squared moduli and uniform phases. The first
    d − 1 give ψ⊥, and the last gives s and φ.
    """
    d, dtype = truth.shape[-1], truth.real.dtype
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
    states, _ = draw_states(key, truth, sampler, shots)
    return draw_around(jax.random.fold_in(key, 2**31), states)


def _phase(words: Array, dtype: Any) -> tuple[Array, Array]:
    """The cosine and sine of a uniform angle: twice one in [−π/2, π/2]."""
    x = (words.astype(dtype) * 2.0 ** -np.finfo(dtype).bits - 0.5) * math.pi
    cos, sinc = cos_and_sinc(x * x, 12 if dtype == jnp.float64 else 7)
    sin = sinc * x
    return cos**2 - sin**2, 2 * cos * sin
